# The built-in model live-1.
base: hybrid-2
name: live
model:
  live: true
  gate: {window: 512, overlap: 4, dilations: [1, 2, 4]}
  refiners: []
stages:
  - {name: train, data: [music, speech], steps: 3000}
loss: {gate: 1} # with no second blend to fall back on, the gate must learn to pick the splice
checkpoints: {every: 600}
