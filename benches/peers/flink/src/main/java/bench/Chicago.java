package bench;

import java.io.IOException;
import java.io.Reader;
import java.io.Serializable;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import org.apache.commons.csv.CSVFormat;
import org.apache.commons.csv.CSVRecord;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.windowing.assigners.SlidingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;
import org.apache.flink.util.Collector;

/** manifests/chicago_crime.yaml. Both branches start from one set of daily sums, so a record is handled only once. */
final class Chicago {
    private static final TypeInformation<Crimes> CRIMES = Types.POJO(Crimes.class);
    private static final TypeInformation<byte[]> ROW = PrimitiveArrayTypeInfo.BYTE_PRIMITIVE_ARRAY_TYPE_INFO;
    private static final Duration DAY = Duration.ofDays(1);
    private static final double PERCENT = 60;

    private record Code(String description, boolean indexed) implements Serializable {}

    private Chicago() {}

    static void define(Topics topics, Path table) throws IOException {
        Map<String, Code> codes = load(table);
        // A crime with an unknown code is dropped only after it has moved the watermark.
        DataStream<Crimes> daily = topics.readTimed(value -> parse(value, codes), CRIMES, (crime, stamp) -> crime.time, DAY)
                .filter(crime -> crime.total > 0)
                .transform("daily", CRIMES, new DailySums(true));

        DataStream<byte[]> stats = Panes.byKey(daily, sum -> sum.district + " " + sum.description, Types.STRING)
                .window(new Months())
                .reduce(Crimes::plus, Chicago::stats, ROW);
        topics.writeExactlyOnce(stats, "crime_stats");

        DataStream<Crimes> districts = daily.filter(sum -> sum.district != null).transform("districts", CRIMES, new DailySums(false));
        DataStream<byte[]> anomalies = Panes.byKey(districts, sum -> sum.district, Types.LONG)
                .window(SlidingEventTimeWindows.of(Duration.ofDays(7), DAY))
                .reduce(Crimes::plus, Chicago::anomaly, ROW);
        topics.writeExactlyOnce(anomalies, "anomalies");
    }

    private static Map<String, Code> load(Path table) throws IOException {
        Map<String, Code> codes = new HashMap<>();
        try (Reader reader = Files.newBufferedReader(table)) {
            for (CSVRecord row : CSVFormat.DEFAULT.builder().setHeader().setTrim(true).get().parse(reader)) {
                Code code = new Code(row.get("PRIMARY DESCRIPTION").intern(), row.get("INDEX CODE").equals("I"));
                codes.put(row.get("IUCR").replaceFirst("^0+", ""), code);
            }
        }
        return codes;
    }

    /** The lines have no quotes, so finding commas does the work of a CSV parser. The last three fields are not read. */
    private static Crimes parse(byte[] value, Map<String, Code> codes) {
        String line = new String(value, StandardCharsets.ISO_8859_1);
        int date = line.indexOf(',') + 1;
        int iucr = line.indexOf(',', date) + 1;
        int arrest = line.indexOf(',', iucr) + 1;
        int domestic = line.indexOf(',', arrest) + 1;
        int district = line.indexOf(',', domestic) + 1;
        Crimes crime = Crimes.none(Times.parse(line.substring(date, iucr - 1)), null, integer(value, district));
        while (value[iucr] == '0') {
            iucr++;
        }
        Code code = codes.get(line.substring(iucr, arrest - 1));
        if (code != null) {
            crime.description = code.description;
            crime.total = 1;
            crime.arrests = flag(value[arrest]);
            crime.domestic = flag(value[domestic]);
            crime.indexed = code.indexed ? 1 : 0;
        }
        return crime;
    }

    private static int flag(byte first) {
        return first == 'T' || first == 't' ? 1 : 0;
    }

    /** Reads 3 or 3.0; an empty field is null. */
    private static Long integer(byte[] line, int start) {
        long number = 0;
        int at = start;
        for (; line[at] >= '0' && line[at] <= '9'; at++) {
            number = number * 10 + line[at] - '0';
        }
        return at == start ? null : number;
    }

    private static void stats(String key, TimeWindow month, Iterable<Crimes> sums, Collector<byte[]> out) {
        Crimes sum = sums.iterator().next();
        out.collect(Json.row(
                "month", Times.format(month.getStart()).substring(0, 7),
                "primary_description", sum.description,
                "district", sum.district,
                "total_crimes", sum.total,
                "crimes_with_arrest", sum.arrests,
                "domestic_violence_crimes", sum.domestic,
                "fbi_index_crimes", sum.indexed));
    }

    private static void anomaly(Long district, TimeWindow window, Iterable<Crimes> sums, Collector<byte[]> out) {
        Crimes sum = sums.iterator().next();
        double percentage = 100.0 * sum.indexed / sum.total;
        if (percentage > PERCENT) {
            out.collect(Json.row(
                    "start_date", Times.format(window.getStart()),
                    "end_date", Times.format(window.getEnd()),
                    "district", district,
                    "fbi_index_crimes", sum.indexed,
                    "total_crimes", sum.total,
                    "fbi_crime_percentage", percentage));
        }
    }
}
