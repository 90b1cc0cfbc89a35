"""Steps that only ever lower the energy."""
