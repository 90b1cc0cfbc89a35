"""A geometry for a SMILES string, from RDKit's distance geometry and a force field."""

from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.io.structures.base.frame import Frame, align_radicals
from fem_ks.nuclei.isotopes import mark_isotope

MAX_SMILES_ATOMS = 200  # Embedding more takes minutes, and often fails.
_SEED = 1  # A restart must find the same geometry.
_CONFORMER_ATOMS = 300  # over all conformers that are tried, to keep the time to about a second
_FORCE_FIELD_STEPS = 2000


def embed_smiles(smiles: str) -> Frame:
    """Give the lowest of a few conformers, with hydrogens, its charge and its radicals' spin."""
    try:
        from rdkit import Chem, rdBase
    except ImportError as error:
        raise InputError(f"SMILES needs RDKit ({error}); run `pip install rdkit`") from None

    with rdBase.BlockLogs():
        molecule = _parse(smiles.strip())
        conformer, origin = _find_conformer(molecule)
    atoms = list(molecule.GetAtoms())
    frame = Frame(
        tuple(mark_isotope(atom.GetSymbol(), atom.GetIsotope()) for atom in atoms),
        molecule.GetConformer(conformer).GetPositions(),
        charge=Chem.GetFormalCharge(molecule) or None,
    )
    if len(atoms) > 1:
        frame = frame.warn(
            f"the starting geometry is from {origin}, and is not relaxed with DFT until "
            "`fem-ks relax` has run; another conformer may be lower"
        )
    return align_radicals(frame, (atom.GetNumRadicalElectrons() for atom in atoms))


def _parse(smiles: str) -> Any:
    from rdkit import Chem

    # RDKit stops at a space or a foreign letter, and would give a part of the molecule.
    is_plain = smiles.isascii() and smiles.isprintable() and len(smiles.split()) == 1
    molecule = Chem.MolFromSmiles(smiles, sanitize=False) if is_plain else None
    if molecule is None:
        raise InputError("not a SMILES string; check its brackets and ring numbers, and quote it")
    if any(atom.GetAtomicNum() == 0 for atom in molecule.GetAtoms()):
        raise InputError("the wildcard * is no atom; write the whole molecule")
    if len(Chem.GetMolFrags(molecule)) > 1:
        raise InputError("SMILES does not say where several molecules lie; give them in a file")
    _check_size(molecule)
    for problem in Chem.DetectChemistryProblems(molecule):
        raise InputError(f"not a possible molecule (counting from 0: {problem.Message().strip()})")
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    _check_size(molecule)
    return molecule


def _check_size(molecule: Any) -> None:
    if molecule.GetNumAtoms() > MAX_SMILES_ATOMS:
        raise InputError(
            f"SMILES is for up to {MAX_SMILES_ATOMS} atoms; give a file with a geometry"
        )


def _find_conformer(molecule: Any) -> tuple[int, str]:
    """Add conformers to the molecule. Give the best one's number, and what shaped it."""
    from rdkit.Chem import rdDistGeom
    from rdkit.Chem import rdForceFieldHelpers as fields

    options: Any = rdDistGeom.ETKDGv3()
    options.randomSeed, options.useRandomCoords, options.maxIterations = _SEED, True, 20
    count = min(10, max(1, _CONFORMER_ATOMS // molecule.GetNumAtoms()))
    try:
        conformers = list(rdDistGeom.EmbedMultipleConfs(molecule, count, options))
    except (RuntimeError, ValueError):
        conformers = []
    if not conformers:
        raise InputError("RDKit finds no geometry for it; check its stereocentres, or give a file")
    for name, covers, optimise in (
        ("MMFF94", fields.MMFFHasAllMoleculeParams, fields.MMFFOptimizeMoleculeConfs),
        ("UFF", fields.UFFHasAllMoleculeParams, fields.UFFOptimizeMoleculeConfs),
    ):
        if covers(molecule):
            energies = [energy for _, energy in optimise(molecule, maxIters=_FORCE_FIELD_STEPS)]
            return conformers[energies.index(min(energies))], f"the force field {name}"
    return conformers[0], "rough bond lengths, as no force field covers it"
