"""The extracted plant: plain, frozen, picklable data that knows nothing of Pyomo."""
