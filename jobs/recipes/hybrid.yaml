# The shipped model. See docs/hybrid.md.
name: hybrid
model:
  architecture: hybrid
  width: 32
  gate: {window: 512, overlap: 4, dilations: [1, 3, 9]}
  refiners:
    - {window: 2048, overlap: 4, dilations: [1, 2]}
    - {window: 1024, overlap: 4, dilations: [1, 3]}
stages:
  - {name: train, data: [music, speech], steps: 3000}
  - {name: adversarial, steps: 400, adversarial: true}
batch: {size: 4, samples: 98304, min_gain: 1}
examples:
  sample_rates: [22050, 22050, 44100, 22050, 16000, 22050, 44100, 22050, 22050, 8000, 44100, 22050, 22050]
guard: {warmup: 100, patience: 100, smoothing: 20, spread_floor: 0.03, dominance_floor: 1.5}
recovery: {lookback: 100}
checkpoints: {every: 750}
validation: {crops: 24, samples_every: 4}
runtime: {device: cpu, cpus_per_worker: 1}
