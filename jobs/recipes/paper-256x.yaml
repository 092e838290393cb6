# One Neuralgram frame for 256 samples, from the paper's study of compression ratios.
base: paper
name: paper-256x
model:
  strides: [2, 2, 8, 8]
