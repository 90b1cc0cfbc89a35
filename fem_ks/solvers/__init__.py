"""The one-particle problem and the self-consistent Kohn-Sham problem."""
