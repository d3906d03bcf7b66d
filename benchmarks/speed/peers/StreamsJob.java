// Kafka Streams, exactly once: decode the JSON, update the key's count, write one small record.
// Given "forest" as a fourth argument, it also scores each event with its key's Random Cut Forest.

import com.amazon.randomcutforest.config.TransformMethod;
import com.amazon.randomcutforest.parkservices.ThresholdedRandomCutForest;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.ObjectWriter;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.processor.api.FixedKeyProcessor;
import org.apache.kafka.streams.processor.api.FixedKeyProcessorContext;
import org.apache.kafka.streams.processor.api.FixedKeyRecord;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

public class StreamsJob {
    static final String STORE = "state";
    static final ObjectReader READER = new ObjectMapper().readerFor(Input.class);
    static final ObjectWriter WRITER = new ObjectMapper().writer();

    /** An event, or a single point. */
    public static class Input {
        public String key, id, time;
        public double[][] points;
        public double x, y;
    }

    public record Counted(String id, long total) {}

    public record Scored(String id, long total, String status, double score) {}

    static class Copy implements FixedKeyProcessor<String, byte[], byte[]> {
        private FixedKeyProcessorContext<String, byte[]> context;
        private KeyValueStore<String, Long> totals;

        @Override
        public void init(FixedKeyProcessorContext<String, byte[]> context) {
            this.context = context;
            totals = context.getStateStore(STORE);
        }

        @Override
        public void process(FixedKeyRecord<String, byte[]> record) {
            try {
                Input input = READER.readValue(record.value());
                Long before = totals.get(record.key());
                long total = (before == null ? 0 : before) + (input.points == null ? 1 : input.points.length);
                totals.put(record.key(), total);
                context.forward(record.withValue(WRITER.writeValueAsBytes(output(record.key(), input, total))));
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }

        Object output(String key, Input input, long total) {
            return new Counted(input.id, total);
        }
    }

    /** The forests stay on the heap and are never stored, which spares the job their serialisation. */
    static class Forest extends Copy {
        private static final int INPUTS = 3, SHINGLE = 4, TREES = 30;
        private final Map<String, ThresholdedRandomCutForest> forests = new HashMap<>();

        @Override
        Object output(String key, Input input, long total) {
            double[] countAndMean = {input.points.length, 0, 0};
            for (double[] point : input.points) {
                countAndMean[1] += point[0] / input.points.length;
                countAndMean[2] += point[1] / input.points.length;
            }
            var forest = forests.computeIfAbsent(key, Forest::newForest);
            double score = forest.process(countAndMean, forest.getForest().getTotalUpdates()).getRCFScore();
            return new Scored(input.id, total, score > 0 ? "scored" : "warming_up", score);
        }

        // The settings of benchmarks/accuracy/Forest.java.
        private static ThresholdedRandomCutForest newForest(String key) {
            return ThresholdedRandomCutForest.builder()
                    .dimensions(SHINGLE * INPUTS)
                    .shingleSize(SHINGLE)
                    .internalShinglingEnabled(true)
                    .numberOfTrees(TREES)
                    .outputAfter(32)
                    .transformMethod(TransformMethod.NORMALIZE)
                    .randomSeed(key.hashCode())
                    .build();
        }
    }

    public static void main(String[] arguments) {
        String name = arguments[1];
        boolean withForest = arguments[3].equals("forest");

        var settings = new Properties();
        settings.put("bootstrap.servers", arguments[0]);
        settings.put("application.id", name);
        settings.put("state.dir", arguments[2]);
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("commit.interval.ms", 100);
        settings.put("num.stream.threads", 1);
        settings.put("producer.batch.size", 256 << 10);
        settings.put("producer.linger.ms", 100);
        settings.put("enable.metrics.push", false);

        var builder = new StreamsBuilder();
        var store = Stores.persistentKeyValueStore(STORE);
        builder.addStateStore(Stores.keyValueStoreBuilder(store, Serdes.String(), Serdes.Long()).withCachingEnabled());
        builder.stream(List.of(name + ".events", name + ".points"), Consumed.with(Serdes.String(), Serdes.ByteArray()))
                .processValues(() -> withForest ? new Forest() : new Copy(), STORE)
                .to(name + ".scores", Produced.with(Serdes.String(), Serdes.ByteArray()));

        var streams = new KafkaStreams(builder.build(), settings);
        streams.setUncaughtExceptionHandler(error -> {
            error.printStackTrace();
            Runtime.getRuntime().halt(1);
            return null;
        });
        streams.start();
    }
}
