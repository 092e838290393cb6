# The built-in model hybrid-1. Its name is the one that its runs were registered under.
name: hybrid
model:
  architecture: hybrid
stages:
  - {name: train, data: [music, speech], steps: 4800}
batch: {size: 4, samples: 98304, min_gain: 1}
examples:
  sample_rates: [22050, 22050, 22050, 44100, 22050, 22050, 22050, 16000, 22050, 22050, 22050, 8000]
guard: {warmup: 100, patience: 100, smoothing: 20, spread_floor: 0.03}
recovery: {lookback: 100}
checkpoints: {every: 400}
validation: {crops: 24, samples_every: 4}
runtime: {device: cpu, cpus_per_worker: 1}
