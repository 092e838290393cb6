# The paper's network at a quarter of its width, with the guard's spans shortened to match.
name: guard
model: {width: 8}
discriminator: {width: 4, max_width: 64, layers: 3}
loss: {nr_every: 4}
batch: {size: 4, samples: 4096}
stages:
  - {name: only, data: audio, steps: 1200}
guard: {warmup: 200, patience: 100, memory: 1000}
checkpoints: {every: 100}
validation: {crops: 16, clips: 8, speeds: [], samples_every: 1000}
runtime: {log_every: 1}
