# The shipped model. See docs/hybrid.md.
base: hybrid-2
model:
  version: 3
  width: 32
  refiners:
    - {window: 2048, overlap: 4, dilations: [1, 2]}
    - {window: 1024, overlap: 4, dilations: [1, 3]}
stages:
  - {name: train, data: [music, speech], steps: 3000}
  - {name: adversarial, steps: 400, adversarial: true}
loss: {mel_distance: 13, purity: 0.22, gate: 0.8, hits: 0.5, texture: 1}
optimiser: {learning_rate: 0.012}
guard: {dominance_floor: 1.5}
checkpoints: {every: 750}
