"""What C code asks of kronspec's Mat and PC works, or fails with kronspec's message."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from hosts import kron_sum, laplace_terms, linear_elements
from launch import ROOT, run

import kronspec as ks
from kronspec.petsc.runtime import PETSc, load_slepc

STIFFNESS, MASS = linear_elements(7)
TERMS = laplace_terms([(STIFFNESS, MASS)] * 2), [(MASS, MASS)]


@pytest.mark.processes(2)
def test_slepc_shifts_and_inverts_a_generalized_problem():
    eps = load_slepc().EPS().create()
    eps.setOperators(*(ks.KroneckerOperator(terms).to_mat() for terms in TERMS))
    eps.setTarget(100)
    eps.getST().setType("sinvert")
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonType("kronspec.LaplaceLikePC")
    eps.solve()
    values = scipy.linalg.eigvalsh(*(kron_sum(terms).toarray() for terms in TERMS))
    assert eps.getEigenvalue(0) == pytest.approx(values[np.abs(values - 100).argmin()])
    eps.destroy()


@pytest.mark.processes(2)
@pytest.mark.parametrize("is_shell_first", [True, False])
def test_adding_a_shell_and_an_assembled_mat_does_not_crash(is_shell_first):
    shell, assembled = (ks.KroneckerOperator(terms).to_mat() for terms in TERMS)
    assembled.convert("aij")
    first, second = (shell, assembled) if is_shell_first else (assembled, shell)
    with pytest.raises(PETSc.Error, match=r"kronspec: .*convert it to aij"):
        PETSc.Mat.axpy(first, 1.0, second)  # the C function, and not kronspec's method


def test_a_c_host_shows_the_pcs_error_once():
    arguments = ROOT / "examples/c_host/run.sh", Path(sys.executable).parent, 2
    done = run(*arguments, "-pc_laplace_method", "fast", program="bash", status=None)
    assert done.returncode and done.stderr.count("kronspec: error: -pc_laplace_method must") == 1
