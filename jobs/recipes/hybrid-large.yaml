# A wider and deeper hybrid for GPUs, on the paper's corpora. See docs/finetuning.md.
base: hybrid
name: hybrid-large
model:
  width: 128
  gate: {window: 512, overlap: 4, dilations: [1, 2, 4, 8, 1, 3]}
  refiners:
    - {window: 2048, overlap: 4, dilations: [1, 2, 4, 1]}
    - {window: 1024, overlap: 4, dilations: [1, 2, 4, 1]}
stages:
  - {name: pretrain, data: musicnet, steps: 30000}
  - {name: finetune, data: fma, steps: 60000}
  - {name: adversarial, steps: 10000, adversarial: true}
batch: {size: 16}
optimiser: {learning_rate: 0.003, warmup: 300}
adversary: {learning_rate: 7.5e-4, head_start: 300}
guard: {warmup: 500, patience: 300}
recovery: {lookback: 500}
checkpoints: {every: 2500}
validation: {clips: 64}
# The examples are made on CPUs, beside the GPU.
runtime: {device: auto, cpus_per_worker: 4}
