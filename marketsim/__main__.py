from marketsim.cli.app import main

main()
