#!/usr/bin/env bash
# Fill the cache of compiled forms and kernels, by running small jobs that need them.
set -euo pipefail

fem-ks info
