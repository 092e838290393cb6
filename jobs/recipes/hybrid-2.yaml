# The built-in model hybrid-2.
base: hybrid-1
model:
  version: 2
  width: 48
  gate: {window: 512, overlap: 4, dilations: [1, 3, 9]}
  refiners:
    - {window: 4096, overlap: 4, dilations: [1, 2]}
    - {window: 1024, overlap: 4, dilations: [1, 3]}
    - {window: 4096, overlap: 4, dilations: [1]}
    - {window: 2048, overlap: 4, dilations: [1, 2]}
    - {window: 512, overlap: 4, dilations: [1, 3], blends: true}
stages:
  - {name: train, data: [music, speech], steps: 4400}
examples:
  sample_rates: [22050, 22050, 44100, 22050, 16000, 22050, 44100, 22050, 22050, 8000, 44100, 22050, 22050]
loss: {mel_distance: 10, purity: 0.13, pulses: 0.5, waveform: 0.15, onsets: 0.3, pre_echo: 0.05, peaks: 0.25}
optimiser: {learning_rate: 0.01}
checkpoints: {every: 550}
