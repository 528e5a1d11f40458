"""A name that pickles of a `Factorization` from version 0.1 refer to."""

from typing import NamedTuple

from jax import Array


class Factors(NamedTuple):
    r: Array
    generators: Array
