"""Bad arrays and options are refused by name."""

from dataclasses import replace

import numpy as np
import pytest

import ldag


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: {"electrons": 10.5}, "electrons is 10.5, and the bands hold 10"),
        (lambda b: {"weights": 2 * b.weights}, "weights sum to 2"),
        (lambda b: {"projectors": 0.9 * b.projectors}, "far from orthonormal"),
        (lambda b: {"projectors": b.projectors[0]}, "projectors has the shape"),
        (
            lambda b: {"eigenvalues": np.where(b.eigenvalues > 1, np.nan, b.eigenvalues)},
            r"eigenvalues\[0, 0, \d\] is NaN",
        ),
        (lambda b: {"band_counts": np.full((1, 12), 2)}, "band_counts"),
        (lambda b: {"spinors": True}, "two columns for each orbital"),
    ],
)
def test_bad_bands(random_bands, change, message):
    bands = random_bands(0)
    with pytest.raises(ldag.InputError, match=message):
        replace(bands, **change(bands))


@pytest.mark.parametrize(
    ("orbitals", "options", "message"),
    [
        ([[0, 3]], {}, "lists 3: the bands have 0 to 2"),
        ([[0, 1], [1, 2]], {}, "both list 1"),
        ([[0]], {"smearing": 1e-9}, "give 0 for the limit"),
        ([[0]], {"method": "broyden"}, "method is 'broyden'"),
        ([[0]], {"symmetry": "D5h"}, "symmetry is 'D5h'"),
        ([[0]], {"memory_limit": 1000}, "over the memory limit"),
        (
            [[0]],
            {"start": ldag.Start((np.ones((1, 3, 3)),), (np.ones((1, 3, 3)),))},
            "start does not fit shell 1",
        ),
    ],
)
def test_bad_options(random_bands, kanamori_shell, orbitals, options, message):
    with pytest.raises(ldag.InputError, match=message):
        ldag.solve(random_bands(0), [kanamori_shell(o, 1.0) for o in orbitals], **{"smearing": 0.1} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ldag.bethe([[0, 1], [2, 0]], 1), "not Hermitian"),
        (lambda: ldag.cubic([0.0], 1, kmesh=[3000] * 3), "over the memory limit"),
        (
            lambda: ldag.solve(
                ldag.bethe([0.0] * 3, 1),
                [ldag.Shell(range(3), ldag.kanamori(3, 1.0), valences=(3, 5))],
                smearing=0,
            ),
            "leave out the 1 electrons",
        ),
        (lambda: ldag.kanamori(12, 1.0), "the limit is 7"),
        (lambda: ldag.slater("g", 1.0), "unknown orbitals"),
        (lambda: ldag.Interaction(np.arange(16.0).reshape(2, 2, 2, 2)), "not Hermitian"),
        (lambda: ldag.Shell([0], ldag.kanamori(1, 1.0), "nominal"), "nominal_electrons"),
        (lambda: ldag.Shell([0, 1, 2], ldag.kanamori(3, 1.0), spin_orbit=0.1), "give harmonics"),
    ],
)
def test_bad_models_and_shells(make, message):
    with pytest.raises(ldag.InputError, match=message):
        make()
