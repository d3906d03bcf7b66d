from rfsstream.cli.main import main

main()
