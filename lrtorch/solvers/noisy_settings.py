"""The settings that every step of the noisy solver reads."""

from dataclasses import KW_ONLY, dataclass

from lrtorch.errors import check_flag, check_number


@dataclass(frozen=True)
class NoisySettings:
    """The arguments of `NoisySolver`, whose docstring names f and g.

    Args:
        tol: stop once the rank holds and the level changes by this share. 0 runs `max_iter` rounds.
        max_iter: the most rounds.
        cut: g's step cuts at so many standard deviations. Noise passes 3.3 once in 1,000 entries.
        margin: f's step cuts at so many times the largest singular value of noise alone.
        rank: a bound on the rank, beside the means. None allows 60% of the shorter side, past which
            signal cannot be told from noise.
        exact_rank: use `rank` components, whether they stand out of the noise or not.
        debias: let f only choose the components, each of which then has its signal's share as gain.
            The nuclear norm needs it, since its step shrinks even the strongest.
        centred: fit each column's mean. Otherwise it is zero.
        shared_noise: all columns have one noise level.
        leverage: the most that an entry may pull its own fit. It keeps a level from collapsing.
        patience: the rounds after which the rank may only fall, and the level settles.
    """

    tol: float = 0.01
    max_iter: int = 100
    _: KW_ONLY
    cut: float = 3.3
    margin: float = 1.1
    rank: int | None = None
    exact_rank: bool = False
    debias: bool = True
    centred: bool = True
    shared_noise: bool = False
    leverage: float = 0.9
    patience: int = 12

    def __post_init__(self) -> None:
        check_number("tol", self.tol, least=0)
        check_number("max_iter", self.max_iter, least=1, whole=True)
        check_number("cut", self.cut, above=0)
        check_number("margin", self.margin, above=0)
        if self.rank is not None or self.exact_rank:
            check_number("rank", self.rank, least=1, whole=True)
        for name in ("exact_rank", "debias", "centred", "shared_noise"):
            check_flag(name, getattr(self, name))
        check_number("leverage", self.leverage, above=0, most=1)
        check_number("patience", self.patience, least=1, whole=True)
