"""The terms of the Kohn-Sham energy, each with its operator and its forces."""
