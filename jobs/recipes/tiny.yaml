# The paper's two stages on a very narrow network: about a minute on a CPU.
# It exercises the pipeline. The result does not sound good.
base: paper
name: tiny
model:
  width: 4
discriminator: {width: 4, max_width: 64, layers: 3}
optimiser: {learning_rate: 5.0e-4, discriminator_learning_rate: 2.0e-4}
loss: {nr_every: 2}
batch: {size: 4, samples: 4096}
stages:
  - {name: pretrain, data: musicnet, steps: 150}
  - {name: finetune, data: fma, steps: 150}
guard: {warmup: 40, patience: 25, smoothing: 10, memory: 500}
recovery: {lookback: 20}
checkpoints: {every: 50}
validation: {crops: 16, clips: 4, speeds: [0.8, 1.5], samples_every: 3}
runtime: {log_every: 10, cpus_per_worker: 1}
