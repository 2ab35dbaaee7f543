"""One round's training, by Lightning: validation, early stopping, the best weights kept, and exact resuming."""

import io
import logging
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor, nn

from side.errors import SideError, integer
from side.files import FORMAT, check_format, reading, write
from side.progress import progress
from side.seeds import derive, seeded
from side.training.optimiser import Muon
from side.training.schedule import Schedule

Row = dict[str, float]


class Batches(Protocol):
    """An epoch's batches. Each is a pure function of its number, so a resumed run sees what it would have seen."""

    steps: int
    epoch: int
    rank: int
    ranks: int

    @property
    def stream(self) -> tuple[object, ...]:
        """Labels of the random stream."""

    def __iter__(self) -> Iterator[dict[str, Tensor]]: ...


class Learner(pl.LightningModule):
    """Trains a network on a stream of batches. A subclass defines `losses`.

    Attributes:
        tie: A later epoch counts as the best if its validation loss is within this of the lowest.
    """

    tie = 0.0

    def __init__(self, network: Any, training: Schedule, batches: Batches, held_out: Batches) -> None:
        super().__init__()
        self.network, self.settings, self.batches, self.held_out = network, training, batches, held_out
        self.totals: dict[str, list[Tensor]] = {}

    def losses(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Named terms, whose sum is minimised."""
        raise NotImplementedError

    def _step(self, stage: str, batch: Mapping[str, Tensor]) -> Tensor:
        losses = self.losses(batch)
        losses["loss"] = torch.stack(list(losses.values())).sum()
        for name, value in losses.items():
            self.totals.setdefault(f"{stage}/{name}", []).append(value.detach())
        return losses["loss"]

    def rate(self) -> float:
        return self.settings.rate(self.global_step, self.batches.steps, self.trainer.max_epochs or 1)

    def training_step(self, batch: Mapping[str, Tensor], number: int) -> Tensor:
        rate = self.rate()
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate
        return self._step("train", batch)

    def validation_step(self, batch: Mapping[str, Tensor], number: int) -> None:
        with seeded("validation noise", number):
            self._step("validation", batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        network, rate = self.network, self.settings.learning_rate
        if self.settings.optimiser == "adam":
            return torch.optim.Adam(network.parameters(), rate, fused=True)
        layers = [m for part in network.deep_parts for m in part.modules() if isinstance(m, nn.Linear)]
        matrices = {id(layer.weight): layer.weight for layer in layers if min(layer.weight.shape) >= 16}
        return Muon([p for p in network.parameters() if id(p) not in matrices], matrices.values(), rate)

    def train_dataloader(self) -> "_Epochs":
        return _Epochs(self)

    def val_dataloader(self) -> Batches:
        return self.held_out

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(derive(*self.batches.stream, self.current_epoch, self.global_rank))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format"] = FORMAT


class _Epochs:
    """Gives Lightning the batches of the epoch that it is in, and of its own process."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner

    def __len__(self) -> int:
        return self.learner.batches.steps

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        batches, trainer = self.learner.batches, self.learner.trainer
        batches.epoch, batches.rank, batches.ranks = trainer.current_epoch, trainer.global_rank, trainer.world_size
        yield from batches


class _Monitor(pl.Callback):
    """Keeps the history and the best weights inside the one checkpoint, so that no crash can set them apart."""

    def __init__(self, path: Path, label: str, report: Callable[[list[Row]], None] | None) -> None:
        self.path, self.label, self.report = path, label, report
        self.history: list[Row] = []
        self.best: dict[str, Tensor] = {}
        self.stopped = False

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self.best, "stopped": self.stopped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def setup(self, *args: Any, **kwargs: Any) -> None:
        self.on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            # Lightning's handler exits with status 0, and before a cluster's launcher can requeue the job.
            signal.signal(signal.SIGTERM, vars(self).pop("on_sigterm"))
        total = learner.batches.steps * trainer.max_epochs
        self.bar = progress(
            None, self.label, total=total, initial=trainer.global_step, disable=not trainer.is_global_zero
        )

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: pl.Trainer, learner: Any) -> None:
        row = {
            key: float(trainer.strategy.reduce(torch.stack(values).mean())) for key, values in learner.totals.items()
        }
        learner.totals = {}
        if not math.isfinite(row.get("validation/loss", math.nan)):
            raise SideError(f"{self.label}: the validation loss is not finite. Lower training.learning_rate.")
        self.history.append({"epoch": trainer.current_epoch + 1, "step": trainer.global_step, **row})
        losses = [entry["validation/loss"] for entry in self.history]
        best = losses.index(min(losses))
        age = 0 if losses[-1] < losses[best] + learner.tie else len(losses) - 1 - best
        if age == 0:
            self.best = {key: value.detach().cpu().clone() for key, value in learner.network.state_dict().items()}
        trainer.should_stop = age >= learner.settings.patience or trainer.should_stop
        self.stopped = trainer.should_stop or len(losses) == trainer.max_epochs
        self.bar.set_postfix(validation=f"{losses[-1]:.3f}", refresh=False)
        trainer.save_checkpoint(self.path, weights_only=False)  # the optimiser's state too
        if self.report:
            self.report(self.history)

    def on_exception(self, trainer: pl.Trainer, learner: Any, exception: BaseException) -> None:
        self.teardown()
        if isinstance(exception, KeyboardInterrupt):
            raise exception  # before Lightning turns it into an ordinary exit

    def teardown(self, *args: Any, **kwargs: Any) -> None:
        if bar := vars(self).pop("bar", None):
            bar.close()

    def __getstate__(self) -> dict[str, Any]:
        """Other processes do not report: the parent holds the one wandb run."""
        return vars(self) | {"report": None}


class _Checkpoints(TorchCheckpointIO):
    """Written whole or not at all, and read without running any pickled code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except Exception:  # torch raises many types for a damaged file
            raise SideError(f"{path} is damaged or is not side's checkpoint. Delete it to repeat that round.") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's banners, and its advice on data loaders that we do not use."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        yield


def build_trainer(make: Callable[..., pl.Trainer], **options: Any) -> pl.Trainer:
    """Lightning's trainer, with the logging and checkpointing left to us."""
    fixed = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    try:
        with _quiet():
            # Left to itself, Lightning would take a Slurm allocation's tasks for processes of this job.
            plugins = [_Checkpoints(), LightningEnvironment()]
            trainer = make(**fixed, num_sanity_val_steps=0, use_distributed_sampler=False, plugins=plugins, **options)
    except (pl.utilities.exceptions.MisconfigurationException, ValueError, TypeError) as error:
        raise SideError(
            f"The trainer cannot be used: {error} Check the trainer's options, or use trainer=default."
        ) from None
    integer("trainer.max_epochs", trainer.max_epochs)
    if getattr(trainer.strategy, "_start_method", None) == "popen":
        raise SideError("This strategy would run the whole command in each process. Set trainer.strategy=ddp_spawn.")
    return trainer


def _saved(path: Path) -> dict[str, Any]:
    checkpoint = _Checkpoints().load_checkpoint(path)
    check_format(path, checkpoint)
    with reading(path):
        return checkpoint["callbacks"][_Monitor.__qualname__]


def best_weights(path: Path) -> dict[str, Tensor]:
    """The weights of a checkpoint's best epoch."""
    return _saved(path)["best"]


def fit(
    learner: Learner, make: Callable[..., pl.Trainer], path: Path, label: str, report: Callable[[list[Row]], None]
) -> list[Row]:
    """Train, continuing from the checkpoint at `path` if there is one. Leave the best weights in the network."""

    if not (path.exists() and _saved(path)["stopped"]):
        trainer = build_trainer(make, callbacks=[_Monitor(path, label, report)])
        with _quiet(), seeded():
            trainer.fit(learner, ckpt_path=path if path.exists() else None)
    state = _saved(path)
    learner.cpu().network.load_state_dict(state["best"])
    learner.network.eval()
    report(state["history"])
    return state["history"]
