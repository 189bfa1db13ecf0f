package bench;

import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;

/** What passes between processors and through repartition topics. */
sealed interface Message {
    Serde<Message> SERDE = Serdes.serdeFrom((topic, message) -> message.encode(), (topic, bytes) -> decode(bytes));

    byte[] encode();

    /** Counts to add at a time. The record's key picks the partition, and `detail` is the rest of the group. */
    record Tally(long time, String detail, long[] counts) implements Message {
        @Override
        public byte[] encode() {
            byte[] text = detail.getBytes(StandardCharsets.UTF_8);
            var bytes = ByteBuffer.allocate(9 + 8 * counts.length + text.length).put((byte) counts.length).putLong(time);
            for (long count : counts) {
                bytes.putLong(count);
            }
            return bytes.put(text).array();
        }
    }

    /** The watermark of the task for partition `source` has moved. Every partition downstream is told. */
    record Mark(int source, long from, long to) implements Message {
        @Override
        public byte[] encode() {
            return ByteBuffer.allocate(21).put((byte) -1).putInt(source).putLong(from).putLong(to).array();
        }
    }

    private static Message decode(byte[] encoded) {
        var bytes = ByteBuffer.wrap(encoded);
        int width = bytes.get();
        if (width < 0) {
            return new Mark(bytes.getInt(), bytes.getLong(), bytes.getLong());
        }
        long time = bytes.getLong();
        long[] counts = new long[width];
        for (int i = 0; i < width; i++) {
            counts[i] = bytes.getLong();
        }
        return new Tally(time, new String(encoded, bytes.position(), bytes.remaining(), StandardCharsets.UTF_8), counts);
    }
}
