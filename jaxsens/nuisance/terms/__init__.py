"""Steps, bends, ranks and their products: how they are written, proposed and selected."""
