# The paper's network for speech.
base: paper
name: speech
stages:
  - {name: train, data: vctk, steps: 1000000}
