"""The doors' work for constraints, totals, scenarios and worst cases."""
