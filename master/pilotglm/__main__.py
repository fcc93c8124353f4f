from pilotglm.cli.main import main

main()
