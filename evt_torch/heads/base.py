"""What every head does: learn, calibrate, give verdicts and save itself."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support.checks import count, one_of, optional, whole_number
from .._support.progress import progress_bars
from .._support.rollback import rollback_on_error
from .._support.tensors import lowest_float32, upcast
from .._support.tracing import call_eagerly, exportable
from .._support.warnings import warn, warn_of
from ..adaptation.learning import SIZES, drop_rows, keep_rows, learn, without_calibration_rows
from ..calibration.conformal import calibrate, recalibrate
from ..data.arrays import Data
from ..diagnostics.inspection import Audit, Explanation, audit_scores, explain
from ..diagnostics.summary import (
    describe_adaptation,
    describe_calibration,
    describe_fit,
    describe_normalization,
    format_lines,
)
from ..discovery import find_groups
from ..fitting.state import FittedState
from ..fitting.updates import BankUpdate, add_rows, new_bank, remove_class, remove_rows
from ..saving.head_files import write_head_file
from ..search import choose_backend
from .fitting import fit_checked
from .kinds import become
from .method import Method


@exportable
class Verdict(NamedTuple):
    """A head's answer: four tensors `(batch,)` on its device.

    Attributes:
        label: The class of the best-matching bank row or class centre, or -1 where unknown.
        score: Higher is more novel; always finite.
        p_value: In [0, 1]; never rises with `score`.
        unknown: `p_value <= alpha`.
    """

    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor


class Head(Method):
    """A test of whether an embedding is like the known ones.

    Args:
        alpha: The share of known inputs that may be rejected. Can be changed after `fit`.
        normalize: "l2", "standardize" or "none". "auto" is "l2" from 32 columns up, but
            "standardize" below that or for a table, as one with named columns. Fixed at `fit`.
        backend: "torch" or "faiss". "auto" is the screened search on a CPU, and on CUDA FAISS
            where it is installed.
        per_class: Fit one detector per class, and answer unknown when all of them reject.
        max_bank: Keep a uniform sample of at most this many rows, also across `partial_fit`.
        seed: Picks that sample, and the rows for the leave-one-out statistics of a large bank.
        bank_dtype: torch.float16 or torch.bfloat16 halves the bank's memory.
        sharded: Each rank of torch.distributed keeps the rows that it gives to `fit`. All ranks
            then make every call together, each with its own share of the rows.
    """

    @torch.inference_mode(False)  # buffers made under inference mode could not be loaded into
    def fit(self, embeddings: Data, labels: Data | None = None, *, progress: bool = True) -> Self:
        """Store the known data and learn its typical scores, replacing any fit and calibration.

        Args:
            embeddings: `(n, columns)`, or a loader of such batches, bare or with labels. An
                unfitted head on the CPU moves to the device of a tensor.
            labels: Integers `(n,)`. Rows with a negative label are unknown and are left out.
            progress: Show a bar if the work is long.
        """
        device = self.device
        if isinstance(embeddings, Tensor) and device.type == "cpu" and not self.is_fitted:
            device = embeddings.device
        choose_backend(self.backend, device)
        with progress_bars(progress), rollback_on_error(self):
            update = new_bank(self, embeddings, labels, device, self._may_get_table())
            self.fitted, _ = fit_checked(self, update)
        self.calibration = self.held_out = None
        self._is_from_file = False
        return self.to(device)

    @torch.inference_mode(False)
    def partial_fit(
        self, embeddings: Data, labels: Data | None = None, *, progress: bool = True
    ) -> Self:
        """Add rows, of known classes or new ones. On an unfitted head this is `fit`.

        The result is that of one `fit` on all the data, with the normalisation and k of the first.
        A calibrated head scores its calibration rows again, and so stays calibrated.

        Args:
            embeddings: `(n, columns)`, or a loader, as in `fit`.
            labels: Integers `(n,)`. They are needed if `fit` had some.
            progress: Show a bar if the work is long.
        """
        if self.fitted is None:
            return self.fit(embeddings, labels, progress=progress)
        with progress_bars(progress):
            self._refit(add_rows(self.fitted.require_unsharded("add to"), embeddings, labels))
        return self

    @torch.inference_mode(False)
    def forget(
        self, label: int | None = None, *, positions: Data | None = None, progress: bool = True
    ) -> Self:
        """Remove the class `label` from the bank and the calibration rows, or single bank rows.

        Args:
            label: The class to remove.
            positions: In its place, the rows to remove, as `audit` and `explain` count them. The
                other rows keep their positions.
            progress: Show a bar if the work is long.
        """
        fitted = self.require_fitted().require_unsharded("change")
        if (label is None) == (positions is None):
            raise TypeError("forget takes either a class or positions=; pass one of them")
        if positions is None:
            update = remove_class(fitted, whole_number("label", label))
        else:
            update = remove_rows(fitted, positions)
        if len(update.bank) < len(fitted.bank) or positions is None:
            with progress_bars(progress):
                self._refit(update)
        return self

    @torch.inference_mode(False)
    def calibrate(
        self,
        embeddings: Data,
        labels: Data | None = None,
        *,
        by_class: bool = False,
        progress: bool = True,
    ) -> Self:
        """Take the p-values from held-out known data (split conformal), and not from the bank.

        With n rows, new inputs drawn like them are rejected with probability at most `alpha`,
        for any `alpha` ≥ 1 / (n + 1). Below that, a fitted GPD tail gives an approximation.

        Args:
            embeddings: `(n, columns)`, seen neither by `fit` nor by the network's training.
            labels: Rows with a negative label are left out, and `forget` goes by the others.
            by_class: Give each class with enough rows a threshold of its own. The rate then also
                holds among the inputs that lie nearest to that class's centre.
            progress: Show a bar if the work is long.
        """
        fitted = self.require_fitted()
        old = self.held_out
        with progress_bars(progress):
            state = calibrate(fitted, old, embeddings, labels, by_class, self.alpha, self.backend)
        self.fitted, self.calibration, self.held_out = state
        return self

    @torch.inference_mode(False)
    def adapt(
        self, *, unknown: Data | None = None, traffic: Data | None = None, progress: bool = True
    ) -> Self:
        """Learn to catch unknowns like those seen, at the same false-rejection rate.

        Calls add up: the head keeps a sample of each kind of row, and learns a second score from
        them. A calibrated head stays calibrated. `reset_adaptation` undoes it, and so does `fit`.

        Args:
            unknown: Embeddings `(n, columns)` of inputs that should be rejected, or a loader.
            traffic: The same of unlabelled inputs, as they came and whatever their verdict. They
                change nothing unless they clearly hold unknowns.
            progress: Show a bar if the work is long.
        """
        pairs = ("unknown", unknown), ("traffic", traffic)
        given = {kind: data for kind, data in pairs if data is not None}
        if not given:
            raise ValueError("adapt has nothing to learn from; pass unknown=, traffic= or both")
        fitted = self.require_fitted().require_unsharded("adapt")
        if self.is_calibrated and self.held_out is None:
            raise RuntimeError(
                "this head was saved without its calibration rows, so its calibration cannot "
                "follow adapt; call calibrate first"
            )
        with progress_bars(progress):
            fitted = keep_rows(fitted, given)
            if self.held_out is not None:
                fitted = without_calibration_rows(fitted, self.held_out.rows, self.backend)
            self._relearn(fitted)
        return self

    @torch.inference_mode(False)
    def reset_adaptation(self, only: Literal["unknown", "traffic"] | None = None) -> Self:
        """Undo every call of `adapt`, or drop `only` its examples or its traffic."""
        only = one_of(None, *SIZES)("only", only)
        kinds = list(SIZES) if only is None else [str(only)]
        fitted = self.require_fitted()
        if fitted.adaptation is not None:
            self._relearn(drop_rows(fitted, kinds))
        return self

    def forward(self, embeddings: Data) -> Verdict:
        """Judge each row of `embeddings` `(batch, columns)`, and return a `Verdict`."""
        # The search branches on its data, and gains nothing from a compiler.
        return call_eagerly(self._forward, embeddings)

    def _forward(self, embeddings: Data) -> Verdict:
        fitted = self.require_fitted()
        score, _, label = fitted(embeddings, self.backend)
        p_value = self.p_value(score, embeddings)
        unknown = p_value <= self.alpha
        return Verdict(label.masked_fill(unknown, -1), score, p_value, unknown)

    def classify(self, embeddings: Data) -> Tensor:
        """Return the label `(batch,)` that each row would get if nothing were rejected."""
        return self.require_fitted()(embeddings, self.backend).label

    def p_value(self, score: Tensor, embeddings: Data | None = None) -> Tensor:
        """Return the p-values of scores that this head gave, under its present calibration.

        After `calibrate(..., by_class=True)` they depend on the `embeddings` too.
        """
        fitted = self.require_fitted()
        by_class = self.held_out and self.held_out.by_class
        if by_class is None:
            return self._overall_p_value(score)
        if embeddings is None:
            raise ValueError("the head is calibrated by class; call p_value(score, embeddings)")
        rows = fitted.normalizer(fitted.check(embeddings)).rows
        score = torch.as_tensor(score, device=self.device).contiguous()
        return by_class(score, rows, self.calibration).float()

    def _overall_p_value(self, score: Tensor) -> Tensor:
        score = torch.as_tensor(score, device=self.device).contiguous()
        if self.calibration is not None:
            return self.calibration.p_value(score).float()
        p_value = self._p_value(upcast(score))
        second = self.require_fitted().second_score
        return (p_value if second is None else second.corrected(p_value)).float()

    def discover(self, traffic: Data, *, progress: bool = True) -> Tensor:
        """Return a group `(n,)` for each row: -1 for none, and 0 for the clearest new class.

        A group is a candidate class: far more traffic lies there than the known rows explain. The
        head is not changed. Calibrate it first if its network was trained on the fitted rows.

        Args:
            traffic: Unlabelled embeddings `(n, columns)` or a loader, as they came and whatever
                their verdict. Rows that each pass as known can stand out together.
            progress: Show a bar if the work is long.
        """
        fitted = self.require_fitted().require_unsharded("discover with")
        with progress_bars(progress):
            return find_groups(fitted, self.held_out, traffic, self.backend)

    def explain(self, embeddings: Data, k: int = 3) -> Explanation:
        """Return why each row got its score: its `k` nearest bank rows, and each term's share."""
        return explain(self.require_fitted(), embeddings, count("k", k), self.backend)

    def audit(self, k: int | None = None, *, progress: bool = True) -> Audit:
        """Score each bank row against the others, to find outliers in the fitted data.

        The p-values compare the rows with each other, whatever the calibration.

        Args:
            k: Count each row's neighbours from the k-th on, so that up to k outliers cannot hide
                behind one another. None is 10, less for small classes, and 1 for `EVM`.
            progress: Show a bar if the work is long.
        """
        fitted = self.require_fitted()
        k = optional(count)("k", k)
        with progress_bars(progress):
            score = audit_scores(fitted, self._fit_scorer, k, self.max_leave_one_out, self.backend)
        return Audit(fitted.bank.positions.clone(), score, self._p_value(upcast(score)).float())

    @torch.inference_mode(False)
    def unshard(self) -> Self:
        """Give every rank the whole bank, so that it can save or work alone. All must call it."""
        fitted = self.require_fitted()
        self.fitted = fitted.replace(bank=fitted.bank.unsharded())
        self.sharded = False
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write one safetensors file for `evt.load`. If that fails, an earlier file stays whole."""
        fitted = self.require_fitted().require_unsharded("save")
        light = fitted.replace(matcher=fitted.matcher.without_derived(fitted.bank))
        write_head_file(self.with_records(fitted=light).state_dict(), path)

    def summary(self) -> str:
        """Return what was decided and found, in a few lines of plain text."""
        return format_lines(self.describe())

    @property
    def threshold(self) -> float:
        """The lowest score that is rejected at the present `alpha`; infinite if there is none.

        After `calibrate(..., by_class=True)`, it is the one that all classes together would have.
        """
        self.require_fitted()
        return lowest_float32(lambda score: self._overall_p_value(score) <= self.alpha)

    @property
    def classes(self) -> list[int]:
        """The labels that the head has learnt, in ascending order."""
        return list(self.require_fitted().history.classes)

    def _refit(self, update: BankUpdate) -> None:
        """Fit on an updated bank, and keep what `adapt` was given."""
        adaptation = self.require_fitted().adaptation
        fitted, update = fit_checked(self, update)
        self._relearn(fitted.replace(adaptation=adaptation), update)

    def _relearn(self, fitted: FittedState, update: BankUpdate | None = None) -> None:
        """Bring the second score and the calibration into line with `fitted`, and take all on."""
        fitted = learn(fitted, self.backend)
        calibration = self.calibration
        held_out = self.held_out
        if held_out is not None:
            calibration, held_out = recalibrate(held_out, update, fitted, self.backend)
        elif calibration is not None:
            warn(
                "this head was saved without its calibration rows, so its calibration cannot "
                "follow the bank; call calibrate again"
            )
        self.fitted = fitted
        self.calibration = calibration
        self.held_out = held_out

    # The interface for an attached classifier, and for the package's other tools.

    def set_final_layer(self, linear: nn.Linear | None, others: Iterable[nn.Linear] = ()) -> None:
        """Name the layer that turns embeddings into logits, if any, and `others` that may."""
        # A fitted GEVC may have been loaded on purpose, and stays.
        if self._is_default and self._kind == "GEVC" and not self.is_fitted:
            become(self, "Fused")
        self._takes_tables = False
        linears = [] if self._is_default else list(others)
        if linear is not None:
            linears.append(linear)
        self._use_linears(tuple(linears))

    def describe(self, names: Mapping[int, str] | None = None) -> dict[str, str]:
        """Return the lines of `summary` by title, with the `names` of any classes that have one."""
        lines = {"Head": type(self).__name__ + ("" if self.is_fitted else ", not fitted")}
        if self.fitted is None:
            return lines
        names = names or {}
        lines |= describe_fit(self.fitted, names, self.backend)
        if self.normalize == "auto" and self._may_get_table():
            lines["Bank"] += describe_normalization(self.fitted)
        lines |= describe_adaptation(self.fitted.adaptation)
        return lines | describe_calibration(
            self.fitted, self.calibration, self.held_out, self.alpha, names
        )

    def add_findings(self, findings: dict[str, str], in_calibration: bool = False) -> None:
        """Warn of flaws in the fitted or calibration data, and keep them for `summary`."""
        fitted = self.require_fitted()
        held_out = self.held_out
        if in_calibration and held_out:
            warn_of(findings)
            self.held_out = held_out.replace(notes=(held_out.notes or {}) | findings or None)
        else:
            warn_of(findings, known=fitted.history.notes or ())
            self.fitted = fitted.with_notes(findings)
