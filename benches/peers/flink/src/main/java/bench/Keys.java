package bench;

import it.unimi.dsi.fastutil.objects.Object2LongMaps;
import it.unimi.dsi.fastutil.objects.Object2LongOpenHashMap;
import java.io.IOException;
import java.time.Duration;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.core.memory.DataInputView;
import org.apache.flink.core.memory.DataOutputView;
import org.apache.flink.util.Collector;

/** Counts each user's visits a day. Nothing is summed before the shuffle: a user seldom repeats between two checkpoints. */
public final class Keys extends Panes<Keys.Visit, Keys.Counts, byte[]> {
    private static final Json VISIT = new Json("user", "time");

    private Keys() {
        super(Times.DAY, Counts.class);
    }

    static void define(Topics topics) {
        var visits = topics.readTimed(Keys::parse, TypeInformation.of(Visit.class), (visit, stamp) -> visit.time, Duration.ofMinutes(1));
        topics.writeExactlyOnce(new Keys().over(visits, PrimitiveArrayTypeInfo.BYTE_PRIMITIVE_ARRAY_TYPE_INFO), "counts");
    }

    private static Visit parse(byte[] value) {
        String[] fields = VISIT.read(value);
        Visit visit = new Visit();
        visit.user = fields[0];
        visit.time = Times.parse(fields[1]);
        return visit;
    }

    @Override
    long time(Visit visit) {
        return visit.time;
    }

    /** There is only one pane, so it is split to give each subtask a share. */
    @Override
    int shard(Visit visit) {
        return Math.floorMod(visit.user.hashCode(), SHARDS);
    }

    @Override
    Counts empty() {
        return new Counts();
    }

    @Override
    void add(Counts counts, Visit visit) {
        counts.byUser.addTo(visit.user, 1);
    }

    @Override
    void close(Counts counts, long start, long end, Collector<byte[]> out) {
        String from = Times.format(start);
        String to = Times.format(end);
        for (var entry : Object2LongMaps.fastIterable(counts.byUser)) {
            out.collect(Json.row("window_start", from, "window_end", to, "user", entry.getKey(), "count", entry.getLongValue()));
        }
    }

    public static final class Visit extends Packed<Visit> {
        String user;
        long time;

        @Override
        Visit empty() {
            return new Visit();
        }

        @Override
        public void copyTo(Visit other) {
            other.user = user;
            other.time = time;
        }

        @Override
        public void write(DataOutputView out) throws IOException {
            writeText(out, user);
            out.writeLong(time);
        }

        @Override
        public void read(DataInputView in) throws IOException {
            user = readText(in);
            time = in.readLong();
        }
    }

    public static final class Counts extends Packed<Counts> {
        /** Half empty, because each probe of a wrong key is a cache miss. */
        Object2LongOpenHashMap<String> byUser = new Object2LongOpenHashMap<>(16, 0.5f);

        @Override
        Counts empty() {
            return new Counts();
        }

        @Override
        public void copyTo(Counts other) {
            other.byUser = byUser.clone();
        }

        @Override
        public void write(DataOutputView out) throws IOException {
            Buffer buffer = new Buffer();
            buffer.writeInt(byUser.size());
            for (var entry : Object2LongMaps.fastIterable(byUser)) {
                writeText(buffer, entry.getKey());
                buffer.writeLong(entry.getLongValue());
            }
            buffer.drainTo(out);
        }

        @Override
        public void read(DataInputView in) throws IOException {
            byUser.clear();
            for (int left = in.readInt(); left > 0; left--) {
                byUser.put(readText(in), in.readLong());
            }
        }
    }
}
