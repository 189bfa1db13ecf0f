package bench;

import bench.Kinds.Kind;
import com.alibaba.fastjson2.JSON;
import com.alibaba.fastjson2.JSONObject;
import it.unimi.dsi.fastutil.objects.Object2LongMaps;
import it.unimi.dsi.fastutil.objects.ObjectOpenHashSet;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.core.memory.DataInputView;
import org.apache.flink.core.memory.DataOutputView;
import org.apache.flink.util.Collector;

/**
 * manifests/sf_crime.yaml. A repeat has the same time, so it falls in the same pane: one state access both drops repeats
 * and counts. Each pane's counts then go to its windows as one record. Subtasks share the work by whole panes and
 * windows, so no count is made twice and merged. Empty text stands for null.
 */
public final class Sf extends Panes<Sf.Call, Sf.Pane, Kinds> {
    private static final Json CALL = new Json("crime_id", "original_crime_type_name", "disposition", "call_date_time");
    private static final long SIZE = 10 * Times.MINUTE;
    private static final long SLIDE = 5 * Times.MINUTE;
    private static final Duration DELAY = Duration.ofMinutes(10);
    private static final int MAX_RESERVED_CALLS = 1 << 15;
    private static final int MAX_RESERVED_KINDS = 1 << 13;

    /** How many calls the last closed pane had. */
    private int lastPaneCalls;

    private Sf() {
        super(SLIDE, Pane.class);
    }

    static void define(Topics topics, Path table) throws IOException {
        Map<String, String> descriptions = new HashMap<>();
        for (JSONObject code : JSON.parseArray(Files.readString(table), JSONObject.class)) {
            descriptions.put(tidy(code.getString("disposition_code")), orNull(tidy(code.getString("description"))));
        }
        var calls = topics.readTimed(Sf::parse, TypeInformation.of(Call.class), (call, stamp) -> call.time, DELAY);
        var panes = new Sf().over(calls, TypeInformation.of(Kinds.class));
        topics.writeExactlyOnce(new Windows(descriptions).over(panes, PrimitiveArrayTypeInfo.BYTE_PRIMITIVE_ARRAY_TYPE_INFO), "counts");
    }

    private static Call parse(byte[] value) {
        String[] fields = CALL.read(value);
        Call call = new Call();
        call.id = tidy(fields[0]);
        if (call.id.isEmpty() || fields[3] == null) {
            return null;
        }
        call.type = tidy(fields[1]);
        call.disposition = tidy(fields[2]);
        call.time = Times.parse(fields[3]);
        return call;
    }

    private static String tidy(String text) {
        return text == null ? "" : text.strip();
    }

    private static String orNull(String text) {
        return text.isEmpty() ? null : text;
    }

    @Override
    long time(Call call) {
        return call.time;
    }

    @Override
    Pane empty() {
        // A busy pane starts large, because growing reads every entry again. A quiet one must not: on a sparse backlog,
        // thousands of panes open between two of Flink's periodic watermarks, and together they would fill the heap.
        Pane pane = new Pane();
        pane.seen = new ObjectOpenHashSet<>(Math.min(2 * lastPaneCalls, MAX_RESERVED_CALLS));
        pane.kinds.counts.ensureCapacity(Math.min(2 * lastPaneCalls, MAX_RESERVED_KINDS));
        return pane;
    }

    @Override
    void add(Pane pane, Call call) {
        if (pane.seen.add(new Seen(call.id, call.time))) {
            pane.kinds.counts.addTo(new Kind(call.type, call.disposition), 1);
        }
    }

    @Override
    void close(Pane pane, long start, long end, Collector<Kinds> out) {
        lastPaneCalls = pane.seen.size();
        for (long windowEnd = end; windowEnd <= start + SIZE; windowEnd += SLIDE) {
            pane.kinds.time = windowEnd - 1;
            out.collect(pane.kinds);
        }
    }

    private record Seen(String id, long time) {}

    /** Holds each sliding window in the pane that ends with it. */
    private static final class Windows extends Panes<Kinds, Kinds, byte[]> {
        private final Map<String, String> descriptions;

        Windows(Map<String, String> descriptions) {
            super(SLIDE, Kinds.class);
            this.descriptions = descriptions;
        }

        @Override
        long time(Kinds pane) {
            return pane.time;
        }

        @Override
        Kinds empty() {
            return new Kinds();
        }

        @Override
        void add(Kinds window, Kinds pane) {
            if (window.counts.isEmpty()) {
                pane.copyTo(window);
            } else {
                Object2LongMaps.fastForEach(pane.counts, entry -> window.counts.addTo(entry.getKey(), entry.getLongValue()));
            }
        }

        @Override
        void close(Kinds window, long start, long end, Collector<byte[]> out) {
            String from = Times.format(end - SIZE);
            String to = Times.format(end);
            for (var entry : Object2LongMaps.fastIterable(window.counts)) {
                Kind kind = entry.getKey();
                out.collect(Json.row(
                        "window_start", from,
                        "window_end", to,
                        "original_crime_type_name", orNull(kind.type()),
                        "disposition", orNull(kind.disposition()),
                        "description", descriptions.get(kind.disposition()),
                        "count", entry.getLongValue()));
            }
        }
    }

    public static final class Call extends Packed<Call> {
        String id;
        String type;
        String disposition;
        long time;

        @Override
        Call empty() {
            return new Call();
        }

        @Override
        public void copyTo(Call other) {
            other.id = id;
            other.type = type;
            other.disposition = disposition;
            other.time = time;
        }

        @Override
        public void write(DataOutputView out) throws IOException {
            writeText(out, id);
            writeText(out, type);
            writeText(out, disposition);
            out.writeLong(time);
        }

        @Override
        public void read(DataInputView in) throws IOException {
            id = readText(in);
            type = readText(in);
            disposition = readText(in);
            time = in.readLong();
        }
    }

    public static final class Pane extends Packed<Pane> {
        private ObjectOpenHashSet<Seen> seen = new ObjectOpenHashSet<>();
        private final Kinds kinds = new Kinds();

        @Override
        Pane empty() {
            return new Pane();
        }

        @Override
        public void copyTo(Pane other) {
            other.seen = seen.clone();
            kinds.copyTo(other.kinds);
        }

        @Override
        public void write(DataOutputView out) throws IOException {
            Buffer buffer = new Buffer();
            buffer.writeInt(seen.size());
            for (Seen call : seen) {
                writeText(buffer, call.id);
                buffer.writeLong(call.time);
            }
            buffer.drainTo(out);
            kinds.write(out);
        }

        @Override
        public void read(DataInputView in) throws IOException {
            seen.clear();
            for (int left = in.readInt(); left > 0; left--) {
                seen.add(new Seen(readText(in), in.readLong()));
            }
            kinds.read(in);
        }
    }
}
