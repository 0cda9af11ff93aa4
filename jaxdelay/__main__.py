from jaxdelay.cli import main

main()
