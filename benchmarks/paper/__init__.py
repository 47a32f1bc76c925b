"""The experiments of Bénard, Staber and Da Veiga (2023), through the public API."""
