# Adapts the default model to one corpus. See docs/finetuning.md.
base: hybrid
name: finetune
start_from: hybrid
stages:
  # Plain steps would undo what the default model has learned from its discriminator.
  - {name: train, data: mine, steps: 600, adversarial: true}
batch: {samples: 196608}
checkpoints: {every: 150}
validation: {clips: 32}
