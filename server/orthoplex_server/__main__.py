from orthoplex_server.cli import main

main()
