# Adapts the default model to one corpus. See docs/finetuning.md.
base: hybrid
name: finetune
start_from: hybrid
stages:
  - {name: train, data: mine, steps: 600}
batch: {samples: 196608}
optimiser: {learning_rate: 0.003}
checkpoints: {every: 150}
validation: {clips: 32}
