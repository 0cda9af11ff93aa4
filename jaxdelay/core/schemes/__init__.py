"""The schemes by name. To add one, write its file and list it here."""

from jaxdelay.core.schemes import euler, heun, implicit, milstein, nsfd, positive, sstm

SCHEMES = {
    "euler": euler.SCHEME,
    "heun": heun.SCHEME,
    "milstein": milstein.SCHEME,
    "sstm": sstm.SCHEME,
    "nsfd": nsfd.SCHEME,
    "positive": positive.SCHEME,
    "implicit": implicit.SCHEME,
}
