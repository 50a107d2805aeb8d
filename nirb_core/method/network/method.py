"""The method "network", as a component."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from nirb_core.data.arrays import State
from nirb_core.data.checks import check_count
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns


@attrs.frozen(kw_only=True)
class Network:
    """Learns patches of the fine field from the coarse one nearby: for shocks, interfaces, waves.

    u = S v + Σᵢ wᵢ aᵢ N(vᵢ / aᵢ, xᵢ, t, μ). S lifts the coarse run v by splines, vᵢ is its stencil
    about the node xᵢ, aᵢ that stencil's amplitude, and w a partition of unity. N is the mean of a
    few small neural networks, each trained without some of the runs.

    Args:
        steps: The most steps of the optimiser, over all the networks. The default is 12,000.
        seed: Of the samples and the first weights. The default is 0.
    """

    steps: int = attrs.field(
        default=12_000, validator=lambda _, f, n: check_count(f.name, n, 1, 10**8)
    )
    seed: int = attrs.field(default=0, validator=lambda _, f, n: check_count(f.name, n, 0, 2**32))
    needs: ClassVar = ("coarse", "transfer", "mesh", "common times")
    pilot: ClassVar = None  # its fit begins with one
    refits: ClassVar = False  # a further fit takes a minute
    margin: ClassVar = 1.3  # a prediction costs several times that of the local method
    reach: ClassVar = (
        7  # it gains 4 to 12 times, and is worth its training only if it gains clearly
    )

    def fit(self, training: TrainingRuns, /) -> Fit:
        """Learn those of the wanted fields on which a short training shows that it may win."""
        from nirb_core.method.network.training import fit  # it imports SciPy

        with np.errstate(all="ignore"):  # a run that has blown up overflows single precision
            return fit(training, self.steps, self.seed)

    def predict(self, state: Mapping[str, State], inputs: Inputs, /) -> tuple[Any, Any]:
        """The coordinates and the spreads, as `Method.predict`."""
        from nirb_core.method.network import ensemble, features

        coordinates, spread = {}, {}
        for name, own in state.items():
            if name in coordinates:  # the fields that share an ensemble each hold all of it
                continue
            names, members = [inputs.fields[i] for i in own["read"]], ensemble.networks(own)
            found = []
            for k, mu in enumerate(inputs.parameters):
                values = ensemble.coarse_values(inputs, k, names, list(own["widths"]))
                found.append(ensemble.predict(own, members, features.Run.of(own, values, mu)))
            for i, each in enumerate(names[: len(own["scales"])]):
                if each in state:
                    coordinates[each] = np.array([alpha[i] for alpha, _ in found])
                    spread[each] = np.array([distances[i] for _, distances in found])
        return coordinates, spread
