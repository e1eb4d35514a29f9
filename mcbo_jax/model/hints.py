"""Names for what users pass, so that signatures say more than `Any`.

Any registered pytree serves where these list a mapping or a sequence, which a type cannot express. So each
union ends in `object` where JAX would take more than it lists.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jax.typing import ArrayLike

from mcbo_jax.model.variables import Variable

Numbers: TypeAlias = ArrayLike | Sequence[float] | Sequence[Sequence[float]]
Bounds: TypeAlias = Numbers | Variable | Mapping[str, "Bounds"] | Sequence["Bounds"] | object
PointsLike: TypeAlias = Numbers | Mapping[str, Numbers] | object  # also a `DataFrame`, or a model
ValuesLike: TypeAlias = Numbers | Mapping[str, Numbers] | object  # also a `DataFrame`, or an `Evaluation`
Preference: TypeAlias = Sequence[float | None] | Mapping[str, float | None] | ArrayLike
