"""The model files that come with the package."""

from importlib import resources

from jaxdelay.language.document import read_document
from jaxdelay.model.document import Document

PAPERS, EXAMPLES = "models", "examples"  # their folders


def names_in(folder: str) -> list[str]:
    files = [
        file.name for file in resources.files("jaxdelay").joinpath(folder).iterdir()
    ]
    return sorted(
        name.removesuffix(".toml") for name in files if name.endswith(".toml")
    )


def text_of(name: str) -> str:
    folder = PAPERS if name in names_in(PAPERS) else EXAMPLES
    file = resources.files("jaxdelay").joinpath(folder).joinpath(f"{name}.toml")
    return file.read_text("utf-8")


def document_of(name: str) -> Document:
    return read_document(text_of(name), name, preset=None)
