"""One step of the paper's GAN."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import l1_loss

from tsmnet.models.base import Settings
from tsmnet.models.neuralgram.autoencoder import Autoencoder, NeuralgramConfig, resize
from tsmnet.models.neuralgram.discriminator import Discriminator, DiscriminatorConfig, FeatureMaps
from tsmnet.training import losses
from tsmnet.training.learner import MODEL, ComputeConfig, Learner, Metrics, StepContext, seeded

DISCRIMINATOR = "discriminator"
Beta = Annotated[float, Field(ge=0, lt=1)]


class GanLosses(Settings):
    feature_matching: float = Field(10, ge=0)
    mel: float = Field(0, ge=0)
    stretch: float = Field(0, ge=0)
    nr_every: int = Field(10, ge=1)  # NR costs an encoder pass and is only watched


class GanOptimiser(Settings):
    learning_rate: float = Field(1e-4, gt=0)
    discriminator_learning_rate: float = Field(1e-4, gt=0)
    betas: tuple[Beta, Beta] = (0.5, 0.9)


class GanSettings(Settings):
    model: NeuralgramConfig = NeuralgramConfig()
    discriminator: DiscriminatorConfig = DiscriminatorConfig()
    loss: GanLosses = GanLosses()
    optimiser: GanOptimiser = GanOptimiser()


class GanLearner(Learner):
    """One autoencoder pass serves both updates, as does one look at the real audio."""

    def __init__(self, settings: GanSettings, compute: ComputeConfig, seed: int) -> None:
        super().__init__(settings.model, compute)
        self.settings = settings
        with seeded(seed):
            self.autoencoder = Autoencoder(settings.model)
        self._adopt(MODEL, self.autoencoder)
        # Whole functions: Dynamo skips a bare `nn.Sequential`, and compiles it layer by layer.
        self._reconstruct = (
            torch.compile(_reconstruct, dynamic=False) if compute.compile else _reconstruct
        )
        self._judge = torch.compile(_judge, dynamic=False) if compute.compile else _judge
        self.reset_discriminator(seed + 1)

    def reset_discriminator(self, seed: int) -> None:
        with seeded(seed):
            self.discriminator = Discriminator(self.settings.discriminator)
        self._adopt(DISCRIMINATOR, self.discriminator)

    def step(self, audio: Tensor, context: StepContext) -> Metrics:
        optimiser = self.settings.optimiser
        scales = context.learning_rate_scales
        with self._autocast():
            neuralgram, output = self._reconstruct(self.autoencoder, audio)
            both = self._judge(self.discriminator, torch.cat([audio, output.detach()]))
            real = [[layer[: len(audio)] for layer in scale] for scale in both]
            fake = [[layer[len(audio) :] for layer in scale] for scale in both]
            hinge = losses.discriminator_loss(real, fake)
        learning_rate = optimiser.discriminator_learning_rate * scales.get(DISCRIMINATOR, 1)
        first = self._update(
            DISCRIMINATOR, hinge, {"discriminator": hinge}, learning_rate=learning_rate
        )

        self.discriminator.requires_grad_(False)
        with self._autocast():
            fake = self._judge(self.discriminator, output)
            terms = {
                "adversarial": losses.adversarial_loss(fake),
                "feature_matching": losses.feature_matching(real, fake),
            }
            watched = self._watch(audio, neuralgram, output, context)
        self.discriminator.requires_grad_(True)
        terms |= self._optional_terms(audio, neuralgram, output, context)
        loss = torch.stack([getattr(self.settings.loss, k, 1) * v for k, v in terms.items()]).sum()
        learning_rate = optimiser.learning_rate * scales.get(MODEL, 1)
        second = self._update(MODEL, loss, terms | watched, learning_rate=learning_rate)
        return first | second | {"skipped": max(first["skipped"], second["skipped"])}

    @torch.no_grad()
    def validate(self, audio: Tensor) -> Metrics:
        audio = self.on_device(audio)
        neuralgram, output = _reconstruct(self.autoencoder, audio)
        measures = self._watch(audio, neuralgram, output, StepContext(0, 1))
        measures["mel_distance"] = losses.mel_distance(
            audio, output, self.settings.model.sample_rate
        )
        return {name: float(value) for name, value in measures.items()}

    def _adopt(self, name: str, network: nn.Module) -> None:
        self.networks[name] = network.to(self.compute.device)
        betas = self.settings.optimiser.betas
        self.optimisers[name] = torch.optim.Adam(
            network.parameters(), betas=betas, fused=self.compute.can_fuse
        )

    @torch.no_grad()
    def _watch(
        self, audio: Tensor, neuralgram: Tensor, output: Tensor, context: StepContext
    ) -> dict[str, Tensor]:
        # Across the batch, or for a single crop across time; the end frames differ by padding.
        varied = neuralgram.float() if len(audio) > 1 else neuralgram[0, :, 1:-1].T.float()
        measures = {
            "ar": l1_loss(output.float(), audio),
            "spread": varied.std(0, correction=0).mean() / (audio.std() + 1e-4),
        }
        if context.step % self.settings.loss.nr_every == 0:
            measures["nr"] = l1_loss(self.autoencoder.encoder(output.float()), neuralgram)
        return measures

    def _optional_terms(
        self, audio: Tensor, neuralgram: Tensor, output: Tensor, context: StepContext
    ) -> dict[str, Tensor]:
        model = self.settings.model
        terms = {}
        if self.settings.loss.mel:
            terms["mel"] = losses.mel_distance(audio, output, model.sample_rate)
        if self.settings.loss.stretch:
            frames = neuralgram.shape[-1]
            count = max(model.min_frames, round(frames * 2 ** context.random().uniform(-1, 1)))
            positions = (torch.arange(count, device=audio.device) + 0.5) * frames / count - 0.5
            with self._autocast():
                stretched = self.autoencoder.decoder(
                    resize(neuralgram, positions, model.interpolation)
                )
            terms["stretch"] = losses.mel_distance(audio, stretched, model.sample_rate)
        return terms


def _reconstruct(autoencoder: Autoencoder, audio: Tensor) -> tuple[Tensor, Tensor]:
    neuralgram = autoencoder.encoder(audio)
    return neuralgram, autoencoder.decoder(neuralgram)


def _judge(discriminator: Discriminator, audio: Tensor) -> FeatureMaps:
    maps: FeatureMaps = discriminator(audio)
    return maps
