"""The paper's training algorithm, written the plain way, as a peer and as a check."""

import torch
from torch import Tensor
from torch.nn.functional import l1_loss

from tsmnet.training.gan import GanLearner


class PlainGan:
    """Separate passes for each update, and NR at every step. Takes a learner's networks."""

    def __init__(self, learner: GanLearner) -> None:
        self.autoencoder = learner.autoencoder
        self.discriminator = learner.discriminator
        optimiser = learner.settings.optimiser
        self.for_autoencoder = torch.optim.Adam(
            self.autoencoder.parameters(), optimiser.learning_rate, optimiser.betas
        )
        self.for_discriminator = torch.optim.Adam(
            self.discriminator.parameters(), optimiser.discriminator_learning_rate, optimiser.betas
        )

    def step(self, audio: Tensor) -> dict[str, float]:
        with torch.no_grad():
            output = self.autoencoder(audio)
        real = self.discriminator(audio)
        fake = self.discriminator(output)
        hinge = torch.zeros(())
        for real_maps, fake_maps in zip(real, fake, strict=True):
            hinge = hinge + (1 - real_maps[-1]).relu().mean() + (1 + fake_maps[-1]).relu().mean()
        self.discriminator.zero_grad()
        hinge.backward()
        self.for_discriminator.step()

        neuralgram = self.autoencoder.encoder(audio)
        output = self.autoencoder.decoder(neuralgram)
        adversarial = matching = torch.zeros(())
        weight = 4 / (self.discriminator.config.layers + 1) / len(real)
        for real_maps, fake_maps in zip(real, self.discriminator(output), strict=True):
            adversarial = adversarial - fake_maps[-1].mean()
            for real_map, fake_map in zip(real_maps[:-1], fake_maps[:-1], strict=True):
                matching = matching + weight * l1_loss(fake_map, real_map.detach())
        with torch.no_grad():
            nr = l1_loss(self.autoencoder.encoder(output), neuralgram)
        self.autoencoder.zero_grad()
        (adversarial + 10 * matching).backward()
        self.for_autoencoder.step()
        measures = {
            "discriminator": hinge,
            "adversarial": adversarial,
            "feature_matching": matching,
        }
        measures |= {"ar": l1_loss(output, audio), "nr": nr}
        return {name: value.item() for name, value in measures.items()}
