"""The paper's nested scheme: a fixed point of R at each n⁰, inside a minimisation over n⁰."""
