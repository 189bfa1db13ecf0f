package bench;

import java.io.Serializable;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import java.util.Properties;
import org.apache.flink.api.common.eventtime.SerializableTimestampAssigner;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.connector.base.DeliveryGuarantee;
import org.apache.flink.connector.kafka.lineage.DefaultKafkaDatasetFacet;
import org.apache.flink.connector.kafka.lineage.DefaultKafkaDatasetIdentifier;
import org.apache.flink.connector.kafka.lineage.KafkaDatasetFacet;
import org.apache.flink.connector.kafka.lineage.KafkaDatasetFacetProvider;
import org.apache.flink.connector.kafka.sink.KafkaRecordSerializationSchema;
import org.apache.flink.connector.kafka.sink.KafkaSink;
import org.apache.flink.connector.kafka.sink.KafkaSinkBuilder;
import org.apache.flink.connector.kafka.sink.TransactionNamingStrategy;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.connector.kafka.source.reader.deserializer.KafkaRecordDeserializationSchema;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.util.Collector;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.producer.ProducerRecord;

/** A job's Kafka source and sinks. */
record Topics(StreamExecutionEnvironment env, String brokers, String input, String out) {
    /** Gives null for a value that the job has no use for. */
    interface Parser<T> extends Serializable {
        T parse(byte[] value);
    }

    /** Watermarks are made in the source, so each partition has its own. */
    <T> DataStream<T> readTimed(Parser<T> parser, TypeInformation<T> type, SerializableTimestampAssigner<T> time, Duration delay) {
        return read(parser, type, WatermarkStrategy.<T>forBoundedOutOfOrderness(delay).withTimestampAssigner(time));
    }

    <T> DataStream<T> read(Parser<T> parser, TypeInformation<T> type, WatermarkStrategy<T> watermarks) {
        KafkaSource<T> source = KafkaSource.<T>builder()
                .setBootstrapServers(brokers)
                .setTopics(input)
                .setGroupId(out)
                .setStartingOffsets(OffsetsInitializer.earliest())
                .setDeserializer(new Values<>(parser, type))
                // Fewer hand-overs from the fetcher thread, and fewer reads of the socket. Neither waits for more data.
                .setProperty("max.poll.records", "10000")
                .setProperty("receive.buffer.bytes", "1048576")
                .setProperty("isolation.level", "read_committed")
                // As librdkafka does by default.
                .setProperty("check.crcs", "false")
                .build();
        return env.fromSource(source, watermarks, input);
    }

    void writeExactlyOnce(DataStream<byte[]> rows, String name) {
        rows.sinkTo(sink(name)
                .setDeliveryGuarantee(DeliveryGuarantee.EXACTLY_ONCE)
                .setTransactionalIdPrefix(out + "." + name)
                // Producers are used again, not made anew for each checkpoint.
                .setTransactionNamingStrategy(TransactionNamingStrategy.POOLING)
                // Flink's default of an hour is more than a broker allows.
                .setProperty("transaction.timeout.ms", "600000")
                // No row is visible before the commit, so large batches delay nothing.
                .setProperty("batch.size", "262144")
                .setProperty("linger.ms", "50")
                .build());
    }

    void writeAtOnce(DataStream<byte[]> rows, String name) {
        rows.sinkTo(sink(name).setDeliveryGuarantee(DeliveryGuarantee.AT_LEAST_ONCE).setProperty("linger.ms", "0").build());
    }

    private KafkaSinkBuilder<byte[]> sink(String name) {
        return KafkaSink.<byte[]>builder().setBootstrapServers(brokers).setRecordSerializer(new Rows(out + "." + name));
    }

    private record Values<T>(Parser<T> parser, TypeInformation<T> type) implements KafkaRecordDeserializationSchema<T> {
        @Override
        public void deserialize(ConsumerRecord<byte[], byte[]> record, Collector<T> out) {
            T parsed = parser.parse(record.value());
            if (parsed != null) {
                out.collect(parsed);
            }
        }

        @Override
        public TypeInformation<T> getProducedType() {
            return type;
        }
    }

    /** Flink's own schema stamps a record with its event time, which a broker may find too old to keep. */
    private record Rows(String topic) implements KafkaRecordSerializationSchema<byte[]>, KafkaDatasetFacetProvider {
        @Override
        public ProducerRecord<byte[], byte[]> serialize(byte[] row, KafkaSinkContext context, Long time) {
            return new ProducerRecord<>(topic, row);
        }

        /** Pooled transactions need to know the topic. */
        @Override
        public Optional<KafkaDatasetFacet> getKafkaDatasetFacet() {
            return Optional.of(new DefaultKafkaDatasetFacet(DefaultKafkaDatasetIdentifier.ofTopics(List.of(topic)), new Properties()));
        }
    }
}
