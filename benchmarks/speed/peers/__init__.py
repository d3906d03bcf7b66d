"""What rfsstream is compared with. Each stream processor is a program that takes BROKER NAME
DIRECTORY, and writes one record to NAME.scores for each record of NAME.events.
The Kafka Streams jobs also read NAME.points."""
