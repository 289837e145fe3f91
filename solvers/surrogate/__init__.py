"""What comes out of a run: the `expansion` ũ = Uψ, its `outputs`, and the `digits` that hold."""
