"""The paper's network: an autoencoder whose latent, the Neuralgram, is resized in time."""
