#!/usr/bin/env bash
# Fill the cache of compiled forms and kernels, by running small jobs that need them.
set -euo pipefail

fem-ks info
# Forms depend on the element degree, which the accuracy chooses.
for accuracy in 1e-2 1e-4 1e-5; do
    fem-ks scf H2O --accuracy "$accuracy" --forces
done
for dim in 1 2 3; do
    fem-ks schroedinger --dim "$dim" --potential oscillator --states 1
done
