ControlledAverage = controlled = None
