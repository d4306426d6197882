from safecert.cli import main

main()
