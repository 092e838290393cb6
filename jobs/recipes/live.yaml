# The shipped model for live stretching. See docs/live.md.
base: hybrid
name: live
model:
  live: true
  width: 48
  gate: {window: 512, overlap: 4, dilations: [1, 2, 4]}
  refiners: []
stages:
  - {name: train, data: [music, speech], steps: 1500}
loss: {mel_distance: 10, purity: 0.13, gate: 1}
