"""What every other package stands on: errors, records, coordinates and parameters; workers and safe writes."""
