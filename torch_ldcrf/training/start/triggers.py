"""Selects long-distance triggers among the candidates, by induction or by mutual information."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from torch_ldcrf.config import Config, TrainConfig, TriggerConfig
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.bags import stacked
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.features.templates import Reference
from torch_ldcrf.features.trigger_scores import gains, mutual_information
from torch_ldcrf.lattice.ops import label_marginals
from torch_ldcrf.nn.model.model import LDCRF
from torch_ldcrf.ragged import Array, members, runs
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.fit.loop import fit
from torch_ldcrf.training.fit.monitor import Monitor
from torch_ldcrf.training.optimisers.lean_lbfgs import LeanLBFGS
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.start.feature_plan import FeaturePlan
from torch_ldcrf.training.start.starting_weights import Earlier, new_vector
from torch_ldcrf.training.start.structure import build_design

_BATCH_ENTRIES = 100_000  # occurrences whose gains are solved at once; they fit in the cache
_MAX_CANDIDATES = 200_000  # of a round: the pairs of feature and label with the most errors
_LEAST_GAIN = 1e-9  # A smaller one is rounding.
_LEAST_PROBABILITY = 1e-6  # A wrong label that is less likely does not change a gain.
log = logging.getLogger(__name__)


def by_information(
    settings: TriggerConfig,
    extractor: Extractor,
    data: Dataset,
    candidates: Array,
    blocks: Iterable[Sentences],
) -> dict[int, float]:
    """The pairs whose cue tells most about their target. Labels play no part."""
    names = extractor.names()
    chosen: dict[int, float] = {}
    for template in np.unique(extractor.template_of[candidates]).tolist():
        cue, target = (
            part for part in extractor.templates[template] if isinstance(part, Reference)
        )
        halves = Extractor([("<", cue), (">", target)], extractor.word_lists)
        ids = np.concatenate([halves.learn(block).ids for block in blocks])
        count = dict(zip(halves.names(), np.bincount(ids).tolist(), strict=True))
        features = np.flatnonzero(extractor.template_of == template)
        rows = []
        for feature in features.tolist():
            words = names[feature].removeprefix(f"{extractor.templates[template][0]}=").split(" ")
            cuts = (
                ("<" + " ".join(words[:k]), ">" + " ".join(words[k:])) for k in range(1, len(words))
            )
            rows.append(next((count[a], count[b]) for a, b in cuts if a in count and b in count))
        scores = mutual_information(data.counts[features], *np.array(rows).T, data.tokens)  # type: ignore[call-arg]
        kept = scores >= settings.min_information
        chosen |= dict(zip(features[kept].tolist(), scores[kept].tolist(), strict=True))
    return chosen


@dataclass(frozen=True)
class Induction:
    config: Config
    data: Dataset
    labels: LabelSet
    device: str

    def run(
        self, settings: TriggerConfig, local: Array, candidates: Array
    ) -> tuple[dict[int, float], Array]:
        """The triggers with their gains, and a flag for each feature that the inducer ended with.

        ``local`` is ``[features, scopes]`` and ``candidates`` is ``[features]``, as booleans.
        """
        chosen: dict[int, float] = {}
        active = np.zeros_like(local)
        active[:, 0] = local[:, 0] & (settings.start == "local")
        shape = self.config.model.but(
            kind=settings.inducer, states=1, states_by_label={}, order=1, supported=True
        )
        previous = None
        l2 = self.config.train.l2 if settings.inducer_l2 is None else settings.inducer_l2
        training = TrainConfig(l2=l2, max_iter=settings.inducer_iter)
        for number in range(1, settings.rounds + 1):
            design = build_design(self.data, self.labels, active, shape, "all")
            earlier = None if previous is None else Earlier(previous.as_arrays())
            vector = new_vector(design, self.data.counts, training, earlier)
            model = LDCRF(Weights.of(design, vector)).to(self.device)
            if len(model.weights):
                fit(LeanLBFGS(Objective(model, self.data, training)), Monitor())
            # From an empty start, local features have to earn their place too.
            gain = self._gains(model, (candidates | local[:, 0]) & ~active[:, 0], l2)
            best = np.argsort(-gain, kind="stable")[: settings.per_round]
            best = best[gain[best] >= max(settings.min_gain, _LEAST_GAIN)]
            chosen |= {feature: float(gain[feature]) for feature in best[candidates[best]].tolist()}
            log.info(f"induction round {number}: {len(chosen)} triggers")
            if len(best) == 0:
                break
            active[best, 0] = True
            previous = model
        return chosen, active[:, 0]

    def _marginals(self, model: LDCRF) -> Array:
        rows = []
        for part in self.data.parts:
            for sentences in runs(
                np.arange(part.size), np.diff(part.offsets), model.design.batch_tokens()
            ):
                with torch.no_grad():
                    rows.append(
                        label_marginals(model.lattice(part.batch(model, sentences))).numpy(
                            force=True
                        )
                    )
        return np.concatenate(rows)

    def _gains(self, model: LDCRF, eligible: Array, l2: float) -> Array:
        """Each feature's gain for its best label, among the gold labels of mislabelled tokens."""
        marginals = self._marginals(model)
        gold = np.concatenate([part.labels for part in self.data.parts])
        kept = np.where(eligible, np.arange(len(eligible)), -1).astype(np.int32)
        bags = stacked([part.bags.gather(new_ids=kept) for part in self.data.parts])
        wrong = np.flatnonzero((marginals.argmax(1) != gold) & (gold >= 0))
        entries, starts = members(bags.starts, wrong)
        pairs = bags.ids[entries] * np.int64(marginals.shape[1]) + np.repeat(
            gold[wrong], np.diff(starts)
        )
        pairs, errors = np.unique(pairs, return_counts=True)
        features, labels = np.divmod(
            pairs[np.argsort(-errors, kind="stable")[:_MAX_CANDIDATES]], marginals.shape[1]
        )
        used, tokens = bags.transposed(np.zeros(len(eligible), np.int64))
        rows = np.searchsorted(used, features)
        best = np.zeros(len(eligible))
        for batch in runs(np.arange(len(rows)), np.diff(tokens.starts)[rows], _BATCH_ENTRIES):
            entries, starts = members(tokens.starts, rows[batch])
            owner = np.repeat(np.arange(len(batch)), np.diff(starts))
            token = tokens.ids[entries]
            label = labels[batch][owner]
            p = marginals[token, label]
            correct = gold[token] == label
            matters = (gold[token] >= 0) & (correct | (p > _LEAST_PROBABILITY))
            np.maximum.at(
                best,
                features[batch],
                gains(owner[matters], p[matters], correct[matters], len(batch), l2),
            )
        return best


def with_triggers(
    config: Config, prepared: Prepared, plan: FeaturePlan, extractor: Extractor, data: Dataset
) -> tuple[Array, list[tuple[int, float]]]:
    """``[features, scopes]`` booleans, and the ids of the selected triggers, with their scores."""
    chosen, settings = plan.chosen(data.counts, extractor.template_of), config.triggers
    assert settings is not None
    proposed = plan.proposes_triggers[extractor.template_of]
    labels = prepared.labels(config.model)
    if settings.method == "induction":
        if data.workers.count > 1:  # A candidate's gain needs every token that it fires on.
            count = round(data.workers.total(sum(part.size for part in data.parts)))
            whole = data.gathered(np.ones(count, bool), len(labels.inner))
            data = Dataset.of(whole, len(extractor), data.outside)
        induction = Induction(config, data, labels, prepared.workers.device)
        scores, induced = induction.run(settings, chosen & ~proposed[:, None], proposed)
        if settings.start == "empty" and not settings.keep_local:
            chosen &= induced[:, None]
    else:
        scores = by_information(settings, extractor, data, proposed, prepared.blocks)
    proposed[list(scores)] = False
    best_first = sorted(scores, key=lambda feature: -scores[feature])
    return chosen & ~proposed[:, None], [(f, scores[f]) for f in best_first]
