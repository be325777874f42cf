"""GMRES with restricted additive Schwarz, by PETSc on all ranks."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from hpccov.errors import InputError
from hpccov.parallel import petsc as petsc_library
from hpccov.smoother.rbf.banded import BandedFactor
from hpccov.smoother.rbf.schwarz import SchwarzBlock

RESTART, MOST_ITERATIONS = 100, 300

_ONLY_REPORTING = ("view", "monitor", "converged_reason")


class PetscSolver:
    """Solves with `matrix`, this rank's rows. Every method is collective.

    The blocks are factorized from `nearby`, a sparser version, once for all right-hand sides.
    PETSc's options database overrides every setting.
    """

    def __init__(self, comm: MPI.Intracomm, matrix: sparse.csr_array, nearby: sparse.csr_array):
        self._petsc = petsc = petsc_library.load(comm)
        self._objects = petsc_library.objects_of(self, comm)
        self._ksp = petsc.KSP().create(comm)
        self._matrix = self._convert_matrix(matrix, comm)
        self._nearby = self._matrix if nearby is matrix else self._convert_matrix(nearby, comm)
        self._solution, self._rhs = self._matrix.createVecs()
        self._objects += [self._matrix, self._nearby, self._solution, self._rhs, self._ksp]
        self._options = petsc.Options()
        self.user_options = sorted(
            f"-{name}"
            for name in self._options.getAll()
            if name.startswith(("ksp_", "pc_", "sub_"))
            and not any(word in name for word in _ONLY_REPORTING)
        )

    def factorize(self, blocks: list[SchwarzBlock], symmetric: bool) -> None:
        petsc, ksp = self._petsc, self._ksp
        ksp.setOperators(self._matrix, self._nearby)
        ksp.setType("gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(atol=0.0, max_it=MOST_ITERATIONS)
        if "-ksp_type" not in self.user_options:
            # On this side GMRES minimizes the residual itself. Some other methods refuse it.
            ksp.setPCSide(petsc.PC.Side.RIGHT)
            ksp.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
        pc = ksp.getPC()
        pc.setType("asm")
        pc.setASMType(petsc.PC.ASMType.RESTRICT)
        first, alone = self._matrix.getOwnershipRange()[0], petsc.COMM_SELF
        # PETSc wants a block on every rank, even an empty one.
        blocks = blocks or [SchwarzBlock(0, 0, np.empty(0, np.int32))]
        whole = [petsc.IS().createGeneral(b.columns.astype(petsc.IntType), alone) for b in blocks]
        own = [petsc.IS().createStride(b.stop - b.start, first + b.start, 1, alone) for b in blocks]
        pc.setASMLocalSubdomains(len(blocks), whole, own)
        pc.setASMOverlap(0)
        try:
            ksp.setFromOptions()
            ksp.setUp()
            for part in pc.getASMSubKSP() if pc.getType() == "asm" else ():
                part.setType("preonly")
                if "-sub_pc_type" not in self.user_options:
                    part.getPC().setType("python")
                    part.getPC().setPythonContext(_BlockSolve(symmetric))
                part.setFromOptions()
        except petsc.Error as error:
            if not self.user_options:
                raise
            raise InputError(
                f"PETSc refused the options {' '.join(self.user_options)} (error {error.ierr})"
            ) from error

    def methods(self) -> dict[str, str]:
        return {"krylov_method": self._ksp.getType(), "preconditioner": self._ksp.getPC().getType()}

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        """Return the solution, however poor, and the number of iterations."""
        self._ksp.setTolerances(rtol=self._options.getReal("ksp_rtol", tolerance))
        self._rhs.setArray(rhs)
        self._ksp.solve(self._rhs, self._solution)
        return self._solution.getArray().copy(), self._ksp.getIterationNumber()

    def multiply(self, x: np.ndarray) -> np.ndarray:
        self._solution.setArray(x)
        self._matrix.mult(self._solution, self._rhs)
        return self._rhs.getArray().copy()

    def release(self) -> None:
        petsc_library.destroy(self._objects)

    def _convert_matrix(self, matrix: sparse.csr_array, comm: MPI.Intracomm) -> Any:
        index = self._petsc.IntType
        arrays = matrix.indptr.astype(index), matrix.indices.astype(index, copy=False), matrix.data
        return self._petsc.Mat().createAIJ((matrix.shape, matrix.shape), csr=arrays, comm=comm)


class _BlockSolve:
    """What PETSc calls to factorize one block of its Schwarz method, and to solve with it."""

    def __init__(self, symmetric: bool) -> None:
        self._symmetric = symmetric
        self._factor: BandedFactor | None = None

    def setUp(self, pc: Any) -> None:
        block = pc.getOperators()[1]
        starts, columns, values = block.getValuesCSR()
        if values.size:
            matrix = sparse.csr_array((values, columns, starts), block.getSize())
            self._factor = BandedFactor(matrix, self._symmetric)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        if self._factor is not None:
            y.setArray(self._factor.solve(x.getArray(readonly=True)))
