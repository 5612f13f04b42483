"""The discretisation: departure points, ghost values, the interface closure and assembly."""
