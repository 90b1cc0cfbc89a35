"""The spherical atom that a pseudopotential or a nucleus binds."""
