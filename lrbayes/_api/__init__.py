"""The public calls and results. They check their arguments, and delegate to the layers below."""
