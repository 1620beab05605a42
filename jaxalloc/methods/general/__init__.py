"""The interior-point method with constraints, scenarios and worst cases."""
