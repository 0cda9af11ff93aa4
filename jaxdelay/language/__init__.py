"""From the text of a model to its definition. Nothing here evaluates text as code.

The stages, with their modules:

1. Find the text (load), and read it as checked tables (toml_text, document).
2. Parse each expression (tokens, parser, calls, past) in the model's names (scope).
   All of a model's expressions share one graph (graph, sums, operations, powers).
3. Split each equation into drift and diffusion (coefficients), and replace its past
   values and integrals by the reads of the core (lowering, integrands).
4. Compile nodes into functions (compiling, formula).

`build` takes a document through stages 2 to 4. `vocabulary` and `overrides` do so for
text that comes later, such as a statistic. `explaining` goes from a formula to text.
"""
