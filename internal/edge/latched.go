package edge

// Latched has nothing to do while no leg is stored.
func (*legObserver) Latched() {}
