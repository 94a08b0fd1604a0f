"""The latent-dynamic CRF over sparse features."""

import copy
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from itertools import accumulate
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torch_ldcrf.choices import NETWORKS
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice import ops
from torch_ldcrf.lattice.padding import working_dtype
from torch_ldcrf.lattice.scores import Lattice, Scores
from torch_ldcrf.lattice.tracing import is_exported, uncompiled
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.model import state_dicts
from torch_ldcrf.nn.model.batch import Batch, Indexer
from torch_ldcrf.nn.model.routing import Routing, normalised_by_step
from torch_ldcrf.nn.model.weight_table import WeightTable, check_weights
from torch_ldcrf.nn.networks.base import Network
from torch_ldcrf.nn.pickles import VERSION, recast, without_version
from torch_ldcrf.nn.weights_in_use import weights_in_use
from torch_ldcrf.sparse.design import Routes, Weights
from torch_ldcrf.sparse.storage import restored_design, stored_design
from torch_ldcrf.storage.migrations.modules import upgraded_model

_PICKLE_VERSION = 4
_DERIVED = ("graph", "indexer", "_routes", "_routings")


class _Transitions(nn.ParameterDict):
    """It is called for its values, so that hooks and pruning work on it too."""

    __call__ = nn.Module.__call__  # A stock one refuses to be called.

    def forward(self) -> dict[str, Tensor]:
        return dict(self.items())


class LDCRF(nn.Module):
    """Feature weights in embedding bags, and transitions. ``Tagger.model`` is one of these.

    If the tagger has a network, that is a part of this module, and its scores are added too.
    It holds nothing but its parameters that could go stale, so treat it as any other module. Of its
    own members, ``loss``, ``num_states`` and ``weights`` are public.

    Args:
        weights: The internal arrays, which a tagger supplies. The parameters share their memory.
    """

    identity: state_dicts.Identity | None = None  # Its tagger sets this.

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.design = weights.design
        self.graph = weights.design.graph
        self.tables = nn.ModuleDict()
        self.transitions = _Transitions()
        for name, segment in weights.segments.items():
            family, scope = name.split(".")
            if family == "tables":
                self.tables[scope] = WeightTable(self.design.tables[scope], segment)
            else:
                self.transitions[scope] = nn.Parameter(torch.from_numpy(segment))
        self.network: Network | None = None
        if weights.network is not None:
            self.network = NETWORKS[weights.network.name].restored(weights.network).eval()

    @property
    def num_states(self) -> int:
        """The hidden states of all labels together: the width of ``emissions``."""
        return self.graph.num_hidden

    def loss(self, batch: Batch, emissions: Tensor | None = None) -> Tensor:
        """Compute the negative log-likelihood of a batch.

        Args:
            batch: From ``Tagger.encode``. It is moved to the model's device if it is elsewhere.
            emissions: ``[batch.tokens, num_states]`` scores to add to those of the features, such
                as a network's. They get gradients too.

        Returns:
            A float64 scalar: the sum over the sentences, each times its weight.

        Raises:
            LDCRFError: Another tagger encoded the batch, or ``emissions`` has the wrong shape.

        Examples:
            >>> loss = tagger.model.loss(tagger.encode(X, y))
            >>> loss.dtype, loss.requires_grad
            (torch.float64, True)
        """
        return self(batch, emissions)

    @uncompiled
    def forward(self, batch: Batch, emissions: Tensor | None = None) -> Tensor:
        """The same as ``loss``. Call the module itself under ``DistributedDataParallel``.

        Args:
            batch: From ``Tagger.encode``. It is moved to the model's device if it is elsewhere.
            emissions: ``[batch.tokens, num_states]`` scores to add to those of the features, such
                as a network's. They get gradients too.

        Returns:
            A float64 scalar: the sum over the sentences, each times its weight.

        Raises:
            LDCRFError: Another tagger encoded the batch, or ``emissions`` has the wrong shape.
        """
        if is_exported():
            self.__prepare_scriptable__()
        if not isinstance(batch, Batch):
            raise LDCRFError(f"expected a batch from Tagger.encode, got {type(batch).__name__}")
        lattice = self.lattice(batch, emissions)
        if batch.weights is not None and batch.weights.device != lattice.device:
            batch = batch.to(lattice.device)
        assert batch.weights is not None
        weights = batch.weights.to(working_dtype(batch.weights))  # A trainer may have cast them.
        return ops.total_log_mass(lattice, self.design.kind != "memm", batch.gold, weights)

    def state_dict(self, *arguments: Any, **keys: Any) -> Any:
        """As in any module, with an entry ``_extra_state`` that identifies features and labels."""
        state = super().state_dict(*arguments, **keys)
        state_dicts.give_own_storages(state, keys.get("prefix", ""))
        return state

    def get_extra_state(self) -> Tensor:
        """The identity, for ``state_dict``."""
        return upload(state_dicts.as_signs(self.identity), self.device)

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse another tagger's state dict. PyTorch calls this before any weight changes."""
        state_dicts.refuse_foreign(state, self.identity)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        state_dict.setdefault(prefix + state_dicts.IDENTITY_KEY, state_dicts.as_signs(None))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        """The sizes, for ``print(model)``."""
        return f"num_labels={self.graph.num_labels}, num_states={self.num_states}"

    @property
    def weights(self) -> Tensor:
        """All parameters as one vector, which is what the trainers move.

        If they are not views of one vector yet, they become so. They keep their identity. Word
        embeddings that fine-tuning does not train are left out.
        """
        parameters = [*self._segment_parameters(), *self._network_parameters()]
        if not parameters:
            return torch.zeros(0, dtype=torch.float32, device="cpu")
        with torch.inference_mode(False), torch.no_grad():
            if not _are_consecutive(parameters):
                whole = torch.cat([p.flatten() for p in parameters])
                for parameter, part in zip(parameters, _parts(whole, parameters), strict=True):
                    parameter.data = part
            return parameters[0].data.as_strided([sum(p.numel() for p in parameters)], [1])

    def segments(self, vector: Tensor) -> dict[str, Tensor]:
        """Views of a vector that is laid out like ``weights``. A network's part follows them."""
        sizes = self.design.sizes()
        # Unlike plain views, these do not share a version counter.
        parts = (part.data for part in vector.tensor_split(list(accumulate(sizes.values()))))
        return dict(zip(sizes, parts, strict=False))

    @torch.no_grad()
    def scale_scores(self, factor: float) -> None:
        """Multiply every score, the network's too."""
        last_layer = [] if self.network is None else self.network.output.parameters()
        for weights in [*self.segments(self.weights).values(), *last_layer]:
            weights.mul_(factor)

    def share_gradient(self) -> Tensor:
        """For a trainer that owns the module: every backward pass adds into this one vector."""
        gradient = torch.zeros_like(self.weights)
        for name, segment in self.segments(gradient).items():
            family, scope = name.split(".")
            if family == "tables":
                table: Any = self.tables[scope]
                table.gradient = segment.view_as(table.bag.weight)
            else:
                self.transitions[scope].grad = segment
        own = self._network_parameters()
        rest = gradient[sum(self.design.sizes().values()) :]
        for parameter, part in zip(own, _parts(rest, own), strict=True):
            parameter.grad = part
        return gradient

    def as_arrays(self) -> Weights:
        """In float32. They share the memory of the parameters that ``addresses`` finds."""
        tables = weights_in_use(self.tables)
        transitions = weights_in_use(self.transitions)
        self._check_transitions(transitions)
        found = {f"transitions.{scope}": part for scope, part in transitions.items()}
        table: Any
        for scope, table in self.tables.items():
            found[f"tables.{scope}"] = weight = tables[f"{scope}.bag.weight"]
            check_weights("a table's bag.weight", weight, table.weight_shape)
        segments = {
            name: found[name].float().flatten().cpu().numpy() for name in self.design.sizes()
        }
        return Weights(
            self.design, segments, None if self.network is None else self.network.stored()
        )

    def addresses(self) -> list[int] | None:
        """Where the parameters lie, or None unless they are plain float32 arrays on the CPU.

        It is None too where a hook could change what they give.
        """
        modules: Any = self._modules
        transitions = modules["transitions"]
        places = [(transitions, s, c.shape) for s, c in self.design.transitions.items()]
        for table in modules["tables"]._modules.values():
            places.append((table._modules["bag"], "weight", table.weight_shape))
        found = []
        for owner, name, shape in places:
            p = owner._parameters.get(name)
            is_plain = type(p) is nn.Parameter and p.is_cpu and p.dtype == torch.float32
            if not is_plain or p.shape != shape or owner._forward_hooks or owner._forward_pre_hooks:
                return None
            found.append(p.data_ptr() if p.is_contiguous() else 0)
        return found if all(found) else None

    @cached_property
    def indexer(self) -> Indexer:
        """What turns feature ids into batches for this model."""
        return Indexer(self.design)

    @property
    def device(self) -> torch.device:
        """Where the parameters are."""
        first = next(self.parameters(), None)
        return torch.device("cpu") if first is None else first.device

    def lattice(self, batch: Batch, emissions: Tensor | None = None) -> Lattice:
        """Sum the weights into the scores of states and edges. ``sparse.scorer`` does the same."""
        is_foreign = self.identity and batch.identity and self.identity != batch.identity
        if is_foreign or batch.fingerprint != self.indexer.fingerprint:
            raise LDCRFError("this batch was encoded by another tagger, with other features")
        sums = {scope: table(batch.indexes[scope]) for scope, table in self.tables.items()}
        for scope, shape in self.design.tables.items():  # A hook may have replaced them.
            check_weights(f"the sums of tables.{scope}", sums[scope], (batch.tokens, shape.width))
        transitions = self.transitions()
        self._check_transitions(transitions)
        routing = self._routing([*sums.values(), *transitions.values()])
        totals = list[Tensor | None]([None, None])
        like = routing.start
        kind = routing.start.device.type
        if emissions is not None:
            self._check_emissions(batch, emissions, like)
        if self.network is not None:
            if batch.inputs is None:
                raise LDCRFError("this batch was encoded by another tagger, which has no network")
            own = self.network(batch.inputs, batch.offsets).to(like.dtype)
            check_weights("the network's scores", own, (batch.tokens, self.num_states))
            emissions = own if emissions is None else own + emissions
        if emissions is not None:
            scores = emissions.to(like.dtype)
            totals[0] = scores if self.graph.order == 1 else routing.fans["states"].apply(scores)
        # The kernels take no half precision, and sums over many features need more anyway.
        with (
            torch.autocast(kind, enabled=False)
            if torch.is_autocast_enabled(kind)
            else nullcontext()
        ):
            for spread in routing.spreads:
                scores = sums[spread.scope].to(like.dtype)
                totals[spread.on_edges] = spread.add(scores, totals[spread.on_edges])
        by_state, local = totals
        if by_state is None:
            by_state = like.new_zeros(batch.tokens, self.graph.num_states)
        edges = routing.edge_scores(transitions.values())
        summed = Scores(by_state, edges, routing.start, routing.end, local)
        lattice = Lattice(self.graph, summed, batch.offsets, self._routes.edge_group)
        return normalised_by_step(lattice, routing.fans) if self.design.kind == "memm" else lattice

    def _check_emissions(self, batch: Batch, emissions: Tensor, like: Tensor) -> None:
        if not (isinstance(emissions, Tensor) and emissions.is_floating_point()):
            found = getattr(emissions, "dtype", type(emissions).__name__)
            raise LDCRFError(f"expected emissions as a tensor of floats, got {found}")
        self.design.check_emissions(emissions.shape, batch.tokens)
        if emissions.device != like.device:
            raise LDCRFError(f"the emissions are on {emissions.device}, the model on {like.device}")

    def _check_transitions(self, transitions: dict[str, Tensor]) -> None:
        for scope, columns in self.design.transitions.items():
            check_weights(f"transitions.{scope}", transitions.get(scope), columns.shape)

    def _network_parameters(self) -> list[Tensor]:
        return [] if self.network is None else list(self.network.trained_parameters())

    def _segment_parameters(self) -> Iterator[Tensor]:
        yield from self.tables.parameters()
        yield from self.transitions.parameters()

    @cached_property
    def _routes(self) -> Routes:
        return Routes.of(self.design)

    def _routing(self, parts: list[Tensor]) -> Routing:
        """For these sums and transitions, as offloaded parameters do not show their device."""
        devices = {str(part.device) for part in parts}
        if len(devices) > 1 or "meta" in devices:
            raise LDCRFError(f"expected the weights on one real device, got {sorted(devices)}")
        first = next(iter(parts), None)
        made = vars(self).setdefault("_routings", {})
        location = ("cpu", torch.float32) if first is None else (first.device, working_dtype(first))
        if location not in made:
            made[location] = Routing.of(
                self.design, self._routes, torch.device(location[0]), location[1]
            )
        return made[location]

    def __getstate__(self) -> dict[str, Any]:
        """The parameters stay the same objects, as an optimiser may be pickled with them."""
        state = {key: value for key, value in super().__getstate__().items() if key not in _DERIVED}
        tables: Any = copy.copy(self.tables)
        tables._modules = {
            scope: table.plain() if type(table) is WeightTable else table  # A wrapper stays whole.
            for scope, table in self.tables.items()
        }
        transitions = recast(self.transitions, _Transitions, nn.ParameterDict)
        return state | {
            VERSION: _PICKLE_VERSION,
            "design": (*stored_design(self.design), self.design.num_features),
            "_modules": self._modules | {"tables": tables, "transitions": transitions},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = without_version(upgraded_model(state), _PICKLE_VERSION)
        design = restored_design(*state["design"])
        super().__setstate__(state | {"design": design, "graph": design.graph})
        self.transitions = recast(self.transitions, nn.ParameterDict, _Transitions)
        for scope, table in self.tables.items():
            if isinstance(table, dict):
                self.tables[scope] = WeightTable.of_plain(table, design.tables[scope])

    def __prepare_scriptable__(self) -> NoReturn:
        raise LDCRFError(
            "LDCRF cannot pass through torch.export or TorchScript, as its features are made in "
            "Python. To serve it, save its Tagger, which tags without torch."
        )


def _parts(vector: Tensor, parameters: list[Tensor]) -> Iterator[Tensor]:
    """Views in the shapes of the parameters. Unlike plain views, they share no version counter."""
    parts = vector.tensor_split(list(accumulate(p.numel() for p in parameters)))
    return (part.data.view_as(p) for part, p in zip(parts, parameters, strict=False))


def _are_consecutive(parameters: list[Tensor]) -> bool:
    first = parameters[0]
    starts = accumulate((p.numel() for p in parameters), initial=first.storage_offset())
    return all(
        p.is_contiguous()
        and (p.dtype, p.storage_offset()) == (first.dtype, start)
        and p.untyped_storage().data_ptr() == first.untyped_storage().data_ptr()
        for p, start in zip(parameters, starts, strict=False)
    )
