from wadc.cli import main

main()
